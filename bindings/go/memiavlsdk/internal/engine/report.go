package engine

import (
	"time"

	"memiavl/bindings/go/memiavl"
)

const problemLogInterval = time.Minute

// relayEvents passes on what the library has logged and measured since the last call.
func (e *Engine) relayEvents() {
	for _, event := range memiavl.TakeEvents() {
		switch event.Kind {
		case memiavl.EventInfo:
			e.config.Logger.Info(event.Text)
		case memiavl.EventWarning:
			e.config.Logger.Warn(event.Text)
		case memiavl.EventError:
			e.config.Logger.Error(event.Text)
		default:
			e.reportMetric(event)
		}
	}
}

func (e *Engine) reportMetric(event memiavl.Event) {
	if e.config.OnMetric != nil {
		e.config.OnMetric(event)
	}
}

// reportProblems tells of what does not stop commits yet, such as snapshots that keep failing.
func (e *Engine) reportProblems(db *memiavl.DB) {
	problems, err := db.Problems()
	if err != nil {
		return
	}
	e.reportMetric(memiavl.Event{Kind: memiavl.EventGauge, Text: "memiavl_problems", Value: float64(len(problems))})
	if len(problems) > 0 && time.Since(e.problemsLoggedAt) > problemLogInterval {
		e.problemsLoggedAt = time.Now()
		e.config.Logger.Error("the database needs attention", "problems", problems)
	}
}
