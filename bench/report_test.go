package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
)

type figures = map[string]float64

func runOf(workload string, ours, theirs figures) record {
	return record{setup{Workload: workload, Keys: 1000, Blocks: 10, Sync: "manual", Peer: "peer"}, ours, theirs}
}

func TestRatioIsTheMedianOverRunsInTheDirectionOfBetter(t *testing.T) {
	var records []record
	for _, pair := range [][2]float64{{10, 5}, {20, 2}, {90, 30}} {
		ours := figures{rateFigure: pair[0], "commit_p99_ms": pair[1], "verify_seconds": 1}
		records = append(records, runOf("standard", ours, figures{rateFigure: pair[1], "commit_p99_ms": pair[0]}))
	}
	// The ratio of the medians would be 4.
	for figure, want := range (figures{rateFigure: 3, "commit_p99_ms": 3, "verify_seconds": 0}) {
		if got := group(records)[0].timesBetter(figure); got != want {
			t.Errorf("%s is %v times better, not %v", figure, got, want)
		}
	}
}

func TestSavedRunsAddUpAndADamagedLineIsNamed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "runs.jsonl")
	records := []record{runOf("a", figures{rateFigure: 2}, figures{rateFigure: 1}), runOf("b", figures{rateFigure: 3}, figures{rateFigure: 4})}
	for _, next := range records {
		if err := appendRecords(path, next); err != nil {
			t.Fatal(err)
		}
	}
	if loaded, err := loadRecords([]string{path, path}); err != nil || !reflect.DeepEqual(loaded, slices.Concat(records, records)) {
		t.Errorf("loaded %v, %v", loaded, err)
	}
	if err := os.WriteFile(path, []byte("\n{}\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := loadRecords([]string{path}); err == nil || !strings.Contains(err.Error(), "runs.jsonl:2") {
		t.Errorf("the error is %v", err)
	}
}

func TestChartShowsEveryWorkloadAndMarksALoss(t *testing.T) {
	svg := drawChart(group([]record{
		runOf("a<b", figures{rateFigure: 1}, figures{rateFigure: 2}),
		runOf("quiet", figures{rateFigure: 6, "commit_p99_ms": 1}, figures{rateFigure: 2, "commit_p99_ms": 20}),
	}))
	var drawn struct {
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(svg), &drawn); err != nil {
		t.Fatal(err)
	}
	size := "1000 keys, 10 blocks"
	want := []string{"Times better than peer", "quiet", size, "a<b", size, "commit rate", "3.0×", "0.50×", "equal", "p99 commit", "20×", "no figure", "equal"}
	if !slices.Equal(drawn.Texts, want) || strings.Count(svg, worseColour) != 1 {
		t.Errorf("the chart is\n%s", svg)
	}
}
