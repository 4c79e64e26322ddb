package engine

import (
	"sync"
	"time"
)

const (
	slowQuery            = time.Second
	slowQueryLogInterval = time.Minute

	slowStoreQuery = "a store query of an old height was slow, and under abci_query consensus waits for it; "
	// The store cannot tell whether a version is opened for ABCI or for the gRPC server.
	slowOpening = "opening an old height for a module's query was slow, and under abci_query consensus waits for it; " +
		"query-timeout-ms does not limit that, so check with `memiavl info` that the history index is on and complete"
)

// slowQueries warns of the slowest query since its last warning, and tells how many were slow.
type slowQueries struct {
	logger Logger
	now    func() time.Time

	lock     sync.Mutex
	warnedAt time.Time
	count    int
	slowest  timedQuery
}

type timedQuery struct {
	warning string
	height  int64
	took    time.Duration
}

// storeQueryWarning gives the advice that fits the value of query-timeout-ms.
func storeQueryWarning(timeout time.Duration) string {
	switch {
	case timeout == 0:
		return slowStoreQuery + "to limit the wait, set query-timeout-ms under [memiavl]"
	case timeout >= slowQuery:
		return slowStoreQuery + "to shorten the wait, lower query-timeout-ms under [memiavl]"
	}
	return slowStoreQuery + "it outlasted query-timeout-ms, so the machine may be overloaded"
}

// note is for a query that has just ended.
func (s *slowQueries) note(warning string, height int64, started time.Time) {
	took := s.now().Sub(started)
	if took < slowQuery {
		return
	}
	s.lock.Lock()
	if s.count++; took > s.slowest.took {
		s.slowest = timedQuery{warning, height, took}
	}
	s.lock.Unlock()
	s.warnIfDue()
}

// warnIfDue is also for each commit, so that the last queries of a burst are told of.
func (s *slowQueries) warnIfDue() {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.count == 0 {
		return
	}
	if now := s.now(); now.Sub(s.warnedAt) >= slowQueryLogInterval {
		took := s.slowest.took.Round(time.Millisecond).String()
		s.logger.Warn(s.slowest.warning, "height", s.slowest.height, "took", took, "slow_queries", s.count)
		s.warnedAt, s.count, s.slowest = now, 0, timedQuery{}
	}
}
