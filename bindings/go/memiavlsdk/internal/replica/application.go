package replica

import (
	"errors"
	"fmt"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/cosmos/cosmos-sdk/baseapp"
	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	sdk "github.com/cosmos/cosmos-sdk/types"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

var errNeedsNode = errors.New("this is a replica of the chain's state: it has no blocks, transactions or peers, and simulates nothing; ask a full node")

// application is the chain's own, on a store that only reads.
type application struct {
	servertypes.Application
	base  *baseapp.BaseApp
	store *engine.Engine
	// Nil without a light client.
	chain *headers.Chain
}

func (r *replica) load(first engine.Served) (*application, error) {
	a := &application{chain: r.follower.chain}
	r.config.Viper.Set(node.AttachKey, node.Attach(func(base *baseapp.BaseApp, store *engine.Engine) {
		a.base, a.store = base, store
		store.Serve(first)
	}))
	// From SDK 0.53 on, baseapp otherwise wants to have executed the latest block itself.
	r.config.Viper.Set("grpc.skip-check-header", true)
	a.Application = r.newApp(r.config, dbm.NewMemDB())
	if a.store == nil || a.store.Stores() == nil {
		err := errors.New("the application must pass its options to memiavlsdk.Option, and load its latest version")
		return nil, errors.Join(err, a.Close())
	}
	// A simulation would run on baseapp's state for CheckTx, which only a commit renews. Every way to one decodes first.
	a.base.SetTxDecoder(func([]byte) (sdk.Tx, error) { return nil, errNeedsNode })
	return a, nil
}

// headerOf prefers the light client's header, since a mirror could forge the stored time: no hash covers it.
func (a *application) headerOf(height int64, storedTime func() (time.Time, error)) (cmtproto.Header, error) {
	if a.chain != nil {
		return a.chain.Header(height)
	}
	blockTime, err := storedTime()
	return cmtproto.Header{ChainID: a.base.ChainID(), Height: height, Time: blockTime}, err
}

type adjustedKey struct{}

// adjust gives a query its block's header. It takes the state again, so that both are from one
// version even if a rollback has come between.
func (a *application) adjust(ctx sdk.Context) (sdk.Context, error) {
	// A contract's query within another one goes on with what that has.
	if ctx.Value(adjustedKey{}) != nil {
		return ctx, nil
	}
	past, err := a.store.Past(ctx.BlockHeight())
	if err != nil {
		return ctx, err
	}
	header, err := a.headerOf(ctx.BlockHeight(), past.Time)
	if err != nil {
		return ctx, fmt.Errorf("cannot read the block time of height %d: %w", ctx.BlockHeight(), err)
	}
	return callWith(ctx.WithMultiStore, past.Branch()).WithBlockHeader(header).WithValue(adjustedKey{}, true), nil
}

// callWith spares naming the type of a multistore, which differs between the generations.
func callWith[T any](with func(T) sdk.Context, value any) sdk.Context { return with(value.(T)) }
