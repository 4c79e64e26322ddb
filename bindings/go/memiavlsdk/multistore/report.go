package multistore

import (
	"time"

	"memiavl/bindings/go/memiavl"
)

const problemLogInterval = time.Minute

// relayEvents passes on what the library has logged and measured since the last call.
func (s *Store) relayEvents() {
	for _, event := range memiavl.TakeEvents() {
		switch event.Kind {
		case memiavl.EventInfo:
			s.config.Logger.Info(event.Text)
		case memiavl.EventWarning:
			s.config.Logger.Warn(event.Text)
		case memiavl.EventError:
			s.config.Logger.Error(event.Text)
		default:
			s.reportMetric(event)
		}
	}
}

func (s *Store) reportMetric(event memiavl.Event) {
	if s.config.OnMetric != nil {
		s.config.OnMetric(event)
	}
}

// reportProblems tells of what does not stop commits yet, such as snapshots that keep failing.
func (s *Store) reportProblems(db *memiavl.DB) {
	problems, err := db.Problems()
	if err != nil {
		return
	}
	s.reportMetric(memiavl.Event{Kind: memiavl.EventGauge, Text: "memiavl_problems", Value: float64(len(problems))})
	if len(problems) > 0 && time.Since(s.problemsLoggedAt) > problemLogInterval {
		s.problemsLoggedAt = time.Now()
		s.config.Logger.Error("the database needs attention", "problems", problems)
	}
}
