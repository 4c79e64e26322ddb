package engine

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cast"
)

const (
	// Each holds a thread for as long as it waits for its replay.
	maxTimedQueries = 8
	// The library's default for recent-versions.
	defaultVersionsInMemory = 8

	askAgain = "ask again later"
)

// deadline limits how long a query of an old height keeps its caller, because CometBFT holds up
// consensus meanwhile. The query goes on, so the library has its replay ready for the next try.
type deadline struct {
	timeout          time.Duration
	versionsInMemory int64
	running          atomic.Int32
}

// newDeadline leaves it to the library to refuse a value that is no number.
func newDeadline(settings map[string]any) *deadline {
	d := &deadline{versionsInMemory: defaultVersionsInMemory}
	for key, value := range settings {
		if text, ok := value.(string); ok {
			value = strings.TrimSpace(text)
		}
		switch strings.ReplaceAll(key, "_", "-") {
		case "query-timeout-ms":
			d.timeout = time.Duration(cast.ToUint32(value)) * time.Millisecond
		case "recent-versions":
			d.versionsInMemory = cast.ToInt64(value)
		}
	}
	return d
}

type answerer func(*Request) (*Response, error)

func (d *deadline) isOld(height int64, latest uint32) bool {
	return height != 0 && int64(latest)-height >= max(d.versionsInMemory, 1)
}

func (d *deadline) ask(answer answerer, request *Request, latest uint32) (*Response, error) {
	if d.timeout == 0 || !d.isOld(request.Height, latest) {
		return answer(request)
	}
	if d.running.Add(1) > maxTimedQueries {
		d.running.Add(-1)
		return refuse(conflict, "too many queries of old heights are running; %s", askAgain)
	}
	own := *request
	own.Data = slices.Clone(request.Data)
	type result struct {
		response *Response
		err      error
	}
	done := make(chan result, 1)
	go func() {
		var r result
		defer func() {
			// Baseapp recovers only on its own goroutine.
			if cause := recover(); cause != nil {
				r.response, r.err = refuse(logic, "%v", cause)
			}
			d.running.Add(-1)
			done <- r
		}()
		r.response, r.err = answer(&own)
	}()
	select {
	case r := <-done:
		return r.response, r.err
	case <-time.After(d.timeout):
		return refuse(conflict, "height %d is being prepared; %s", request.Height, askAgain)
	}
}
