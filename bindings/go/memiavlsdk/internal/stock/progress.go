package stock

import (
	"fmt"
	"sync/atomic"
	"time"
)

type counters struct {
	// The height whose stores are being written, or the last one that is committed.
	height atomic.Int64
	// 0 unless heights are imported by their changes.
	lastHeight    atomic.Int64
	keys, allKeys atomic.Int64
	scanned       atomic.Int64
	keptStores    atomic.Int64
	// Those of the import of older heights, once that has begun.
	inner     atomic.Pointer[counters]
	isJoining atomic.Bool
}

func (c *counters) beginSearch() {
	for _, counter := range []*atomic.Int64{&c.height, &c.lastHeight, &c.keys, &c.allKeys, &c.scanned} {
		counter.Store(0)
	}
}

func (c *counters) String() string {
	if c.isJoining.Load() {
		return "adding the older heights to the database"
	} else if inner := c.inner.Load(); inner != nil {
		return inner.String()
	}
	height, keys, allKeys := c.height.Load(), c.keys.Load(), c.allKeys.Load()
	switch last := c.lastHeight.Load(); {
	case last > 0:
		return fmt.Sprintf("height %d of %d", height, last)
	case height == 0:
		return "looking for the heights to import"
	}
	return fmt.Sprintf("height %d: %d of %d keys (%d%%), %d nodes sorted", height, keys, allKeys, 100*keys/max(allKeys, 1), c.scanned.Load())
}

// every calls report at each interval, until stop returns.
func every(interval time.Duration, report func()) (stop func()) {
	ticker, stopped := time.NewTicker(interval), make(chan struct{})
	go func() {
		for {
			select {
			case <-ticker.C:
				report()
			case <-stopped:
				return
			}
		}
	}()
	return func() {
		ticker.Stop()
		stopped <- struct{}{}
	}
}
