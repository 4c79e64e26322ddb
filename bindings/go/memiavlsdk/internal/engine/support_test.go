//go:build go1.25

// synctest needs the timers of Go 1.23, which the go line of this module turns off.
//go:debug asynctimerchan=0

package engine

import (
	"fmt"
	"log/slog"
	"testing"
)

type name string

func (n name) Name() string   { return string(n) }
func (n name) String() string { return string(n) }

// newEngine has one store, "bank".
func newEngine(t testing.TB, config Config) *Engine {
	if config.Dir == "" {
		config.Dir = t.TempDir()
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	e := New(config)
	t.Cleanup(func() { check(e.Close()) })
	e.Mount(name("bank"), IAVL, func(bool) (any, error) { return nil, nil })
	return e
}

func load(e *Engine) *Engine {
	check(e.Load(0, noUpgrades{}))
	return e
}

func numbered(number int64) []byte { return fmt.Appendf(nil, "%06d", number) }

// commitBlocks adds a key to the bank store in each block, and sets "height" to the block's.
func commitBlocks(e *Engine, count int) (last CommitID) {
	bank := e.Working("bank")
	for range count {
		height := numbered(e.LastCommitID().Version + 1)
		bank.Put(height, height)
		bank.Put([]byte("height"), height)
		last = e.Commit()
	}
	return last
}

func (p *Past) bank() *KV {
	bank := p.KV("bank")
	return &bank
}
