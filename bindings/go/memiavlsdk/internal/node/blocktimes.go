package node

import (
	"errors"
	"fmt"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/cosmos/cosmos-sdk/client/grpc/cmtservice"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"
	lru "github.com/hashicorp/golang-lru"
	"github.com/spf13/cast"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

const (
	blockRoute = "/cosmos.base.tendermint.v1beta1.Service/GetBlockByHeight"
	// CachedHeaders is how many times from CometBFT are kept. It reads a whole block for each.
	CachedHeaders = 1024
)

var errNoHeaders = errors.New("the application has not registered CometBFT's query service, which it does only while [grpc] or [api] is enabled in app.toml")

// blockTimes does for our store what baseapp does only for the stock one: it stores the time of
// each block, and gives it to the queries of that height. It takes none of baseapp's hooks.
type blockTimes struct {
	app          *baseapp.BaseApp
	store        *engine.Engine
	logger       engine.Logger
	fromHeaders  *lru.Cache
	firstMiss    sync.Once
	lacksHeaders bool
}

func newBlockTimes(app *baseapp.BaseApp, store *engine.Engine, logger engine.Logger, appOpts servertypes.AppOptions) *blockTimes {
	// It fails only for a size below 1.
	cache, _ := lru.New(CachedHeaders)
	// The SDK registers CometBFT's service only for these servers.
	hasServer := cast.ToBool(appOpts.Get("grpc.enable")) || cast.ToBool(appOpts.Get("api.enable"))
	return &blockTimes{app: app, store: store, logger: logger, fromHeaders: cache, lacksHeaders: isStart(appOpts) && !hasServer}
}

// BlockTime implements [engine.Application].
func (b *blockTimes) BlockTime() time.Time {
	// Baseapp panics outside a block, where tests and tools commit the store by themselves.
	defer func() { _ = recover() }()
	return b.app.GetContextForFinalizeBlock(nil).BlockTime()
}

// ServeBlockTimes implements [engine.Application].
func (b *blockTimes) ServeBlockTimes() error {
	if b.lacksHeaders && b.lacksOldTimes() {
		b.logger.Warn("old heights were stored without their block times, so their queries see the zero time", "reason", errNoHeaders.Error())
	}
	return InterceptQueries(b.app.GRPCQueryRouter(), b.adjust)
}

func (b *blockTimes) lacksOldTimes() bool {
	// The earliest height may be that of a state sync, which has no time on the stock store either.
	height := b.store.EarliestVersion() + 1
	if height > b.store.LastCommitID().Version {
		return false
	}
	blockTime, err := b.store.TimeOf(height)
	return err == nil && blockTime.IsZero()
}

type adjustedKey struct{}

func (b *blockTimes) adjust(ctx sdk.Context) (sdk.Context, error) {
	height, latest := ctx.BlockHeight(), b.store.LastCommitID().Version
	// Contracts use the same routes within a block, whose time is consensus. They also use them
	// within another query, which may have chosen a time.
	if !ctx.IsCheckTx() || height < 1 || height > latest || ctx.Value(adjustedKey{}) != nil || b.store.IsFaux() {
		return ctx, nil
	}
	ctx = ctx.WithValue(adjustedKey{}, true)
	blockTime, err := b.store.TimeOf(height)
	switch {
	case errors.Is(err, memiavl.ErrVersionUnavailable):
		// The application answers from a query store of its own, which has more heights.
	case err != nil:
		return ctx, fmt.Errorf("cannot read the block time of height %d: %w", height, err)
	}
	if blockTime.IsZero() {
		if height == latest {
			return ctx, nil
		}
		blockTime = b.askCometBFT(ctx)
	}
	return ctx.WithBlockTime(blockTime), nil
}

// askCometBFT gives the zero time if there is no header, as the stock store does for a height
// without a time.
func (b *blockTimes) askCometBFT(ctx sdk.Context) time.Time {
	height := ctx.BlockHeight()
	if known, isKnown := b.fromHeaders.Get(height); isKnown {
		return known.(time.Time)
	}
	blockTime, err := b.headerTime(ctx)
	if err != nil {
		b.firstMiss.Do(func() {
			b.logger.Warn("a height was stored without its block time, so its queries see the zero time; further ones are not logged",
				"height", height, "reason", err.Error())
		})
		return time.Time{}
	}
	b.fromHeaders.Add(height, blockTime)
	return blockTime
}

func (b *blockTimes) headerTime(ctx sdk.Context) (time.Time, error) {
	route := b.app.GRPCQueryRouter().Route(blockRoute)
	if route == nil {
		return time.Time{}, errNoHeaders
	}
	request, err := (&cmtservice.GetBlockByHeightRequest{Height: ctx.BlockHeight()}).Marshal()
	if err != nil {
		return time.Time{}, err
	}
	answer, err := route(ctx, &abci.RequestQuery{Data: request})
	if err != nil {
		return time.Time{}, fmt.Errorf("CometBFT has no header for it: %w", err)
	}
	var block cmtservice.GetBlockByHeightResponse
	err = block.Unmarshal(answer.Value)
	return block.GetSdkBlock().GetHeader().Time, err
}
