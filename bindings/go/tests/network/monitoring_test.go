package network

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/rpc/client"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/tests/network/harness"
)

const monitoringDir = "../../../../monitoring/"

var (
	metricName = regexp.MustCompile(`\bmemiavl_\w+`)
	// A query's labels: those that it selects by, and those in its legend.
	labelName = regexp.MustCompile(`(\w+)(?:=~|!~|=)"|\{\{(\w+)\}\}`)
)

func TestNodeHasEveryMetricOfTheDashboardAndTheAlerts(t *testing.T) {
	c := harness.NewChain(t)
	n := c.AddNode("watched", harness.Ours)
	c.Launch(nil)
	// By then it has written both kinds of snapshot.
	n.AwaitHeight(45)
	old := client.ABCIQueryOptions{Height: 12, Prove: true}
	answer := harness.Must(n.RPC.ABCIQueryWithOptions(c.Ctx, "/store/bank/key", []byte("key"), old))
	require.True(t, answer.Response.IsOK(), answer.Response.Log)

	var found series
	c.Await("the old query and the disk are reported", func() bool {
		found = scrape(n)
		return found[`memiavl_old_queries_total{answer="index"}`]+found[`memiavl_old_queries_total{answer="replay"}`] > 0 &&
			found[`memiavl_disk_bytes{part="log"}`] > 0
	})
	require.EqualValues(t, 1, found["memiavl_earliest_version"])
	require.Less(t, found["memiavl_snapshot_age_blocks"], found["memiavl_version"])
	require.Positive(t, found["memiavl_disk_free_bytes"])

	panels, rules := dashboardQueries(), alertQueries()
	require.Greater(t, min(len(panels), len(rules)), 5)
	for _, query := range append(panels, rules...) {
		names := metricName.FindAllString(query, -1)
		require.NotEmpty(t, names, query)
		for _, name := range names {
			require.True(t, found.has(name, ""), "the node lacks %s, for %s", name, query)
			for _, match := range labelName.FindAllStringSubmatch(query, -1) {
				// Prometheus adds the instance.
				if label := match[1] + match[2]; label != "instance" {
					require.True(t, found.has(name, label), "%s lacks the label %s, for %s", name, label, query)
				}
			}
		}
	}
}

// series has the value of each line of the node's metrics, by its name with its labels.
type series map[string]float64

func (s series) has(name, label string) bool {
	for key := range s {
		own, labels, _ := strings.Cut(key, "{")
		if own == name && (label == "" || strings.Contains(","+labels, ","+label+"=")) {
			return true
		}
	}
	return false
}

func scrape(n *harness.Node) series {
	url := fmt.Sprintf("http://%s/metrics?format=prometheus", n.APIHost)
	response := harness.Must(http.DefaultClient.Do(harness.Must(http.NewRequestWithContext(n.Ctx, http.MethodGet, url, nil))))
	defer response.Body.Close()
	found := series{}
	for line := range strings.Lines(string(harness.Must(io.ReadAll(response.Body)))) {
		if fields := strings.Fields(line); strings.HasPrefix(line, "memiavl_") {
			found[fields[0]] = harness.Must(strconv.ParseFloat(fields[1], 64))
		}
	}
	return found
}

// dashboardQueries returns each query, followed by its legend.
func dashboardQueries() (queries []string) {
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	harness.Check(json.Unmarshal(harness.Must(os.ReadFile(monitoringDir+"dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, target.Expr+" "+target.LegendFormat)
		}
	}
	return queries
}

// alertQueries returns the lines of the rules that name a metric.
func alertQueries() []string {
	lines := strings.Split(string(harness.Must(os.ReadFile(monitoringDir+"alerts.yml"))), "\n")
	return slices.DeleteFunc(lines, func(line string) bool { return !metricName.MatchString(line) })
}
