package replica

import (
	"context"
	"encoding/json"
	"net/http"
	"sync/atomic"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cosmos/cosmos-sdk/telemetry"

	"memiavl/bindings/go/memiavlsdk/internal/headers"
)

const reportInterval = 500 * time.Millisecond

// gauge tells any goroutine how far the replica is behind.
type gauge struct {
	maxLag uint32
	maxAge time.Duration
	// Nil without a light client.
	chain *headers.Chain

	served atomic.Pointer[cmtproto.Header]
	// The latest version of the database or the mirror, which counts only without a light client.
	offered atomic.Int64
}

type reading struct {
	IsReady   bool  `json:"ready"`
	Height    int64 `json:"height"`
	LagBlocks int64 `json:"lag_blocks"`
	// 0 for a block that was stored without its time.
	AgeSeconds float64 `json:"age_seconds"`
}

func (g *gauge) read() (now reading) {
	served, target := g.served.Load(), g.offered.Load()
	if g.chain != nil {
		// The newest header confirms the height before it.
		target = g.chain.Tip().Height - 1
	}
	now.Height = served.GetHeight()
	now.LagBlocks = max(target-now.Height, 0)
	if blockTime := served.GetTime(); !blockTime.IsZero() {
		now.AgeSeconds = max(time.Since(blockTime).Seconds(), 0)
	}
	now.IsReady = served != nil && now.LagBlocks <= int64(g.maxLag) && (g.maxAge == 0 || now.AgeSeconds <= g.maxAge.Seconds())
	return now
}

func (g *gauge) answerReadiness(answer http.ResponseWriter, _ *http.Request) {
	now := g.read()
	answer.Header().Set("Content-Type", "application/json")
	if !now.IsReady {
		answer.WriteHeader(http.StatusServiceUnavailable)
	}
	// It fails only if the client has gone.
	_ = json.NewEncoder(answer).Encode(now)
}

// report goes by the clock, since the lag matters most when no block comes.
func (g *gauge) report(ctx context.Context) error {
	for {
		now, ready := g.read(), float32(0)
		if now.IsReady {
			ready = 1
		}
		telemetry.SetGauge(ready, "memiavl_serve_ready")
		telemetry.SetGauge(float32(now.Height), "memiavl_serve_height")
		telemetry.SetGauge(float32(now.LagBlocks), "memiavl_serve_lag_blocks")
		telemetry.SetGauge(float32(now.AgeSeconds), "memiavl_serve_age_seconds")
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(reportInterval):
		}
	}
}
