package engine

import "time"

// Application is the baseapp that runs on an engine. That tells block times only to a
// *rootmulti.Store, and asks only such a store for them.
type Application interface {
	// BlockTime returns the time of the block that is being committed, or the zero time.
	BlockTime() time.Time
	// ServeBlockTimes makes each query see the time of its height. It is called once, at the first load.
	ServeBlockTimes() error
}

// SetApplication must come before the first load.
func (e *Engine) SetApplication(app Application) { e.app = app }

// TimeOf returns the block time of a height, or the zero time if it was stored without one.
func (e *Engine) TimeOf(height int64) (time.Time, error) {
	past, err := e.Past(height)
	if past == nil {
		return time.Time{}, err
	}
	return past.Time()
}

func (e *Engine) blockTime() time.Time {
	if e.app == nil {
		return time.Time{}
	}
	return e.app.BlockTime()
}

func (e *Engine) serveBlockTimes() {
	const warning = "queries of old heights will see the latest block's time, so answers that depend on the time will be wrong"
	if e.app == nil {
		e.config.Logger.Warn(warning, "reason", "the store was not set by memiavlsdk.Option")
	} else if err := e.app.ServeBlockTimes(); err != nil {
		e.config.Logger.Warn(warning, "reason", err.Error())
	}
}
