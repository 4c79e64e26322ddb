package node

import (
	"strings"
	"time"

	"github.com/cosmos/cosmos-sdk/telemetry"
	"github.com/hashicorp/go-metrics"

	"memiavl/bindings/go/memiavl"
)

// emit gives a metric to the SDK's telemetry. That takes samples only as unlabelled durations,
// in milliseconds, so their labels join the name and other samples become gauges.
func emit(event memiavl.Event) {
	name, isDuration := strings.CutSuffix(event.Text, "_seconds")
	keys, labels := []string{name}, []metrics.Label(nil)
	for _, label := range event.Labels {
		if isDuration {
			keys = append(keys, label.Value)
		}
		labels = append(labels, telemetry.NewLabel(label.Name, label.Value))
	}
	switch {
	case isDuration:
		telemetry.MeasureSince(time.Now().Add(-time.Duration(event.Value*float64(time.Second))), keys...)
	case event.Kind == memiavl.EventCounter:
		telemetry.IncrCounterWithLabels(keys, float32(event.Value), labels)
	default:
		telemetry.SetGaugeWithLabels(keys, float32(event.Value), labels)
	}
}
