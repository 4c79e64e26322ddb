package replica

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/cosmos/cosmos-sdk/client/flags"
	"github.com/cosmos/cosmos-sdk/server"
	"golang.org/x/sync/errgroup"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

const (
	// Each look at a node's directory costs CPU time. A light client waits for the next block anyway.
	nodePoll, confirmedNodePoll = 100 * time.Millisecond, 250 * time.Millisecond
	// A pull and a light client tell of their news, so this is only for pauses and timeouts.
	mirrorPoll = time.Second
	// A fault that lasts is logged again after this time.
	repeatInterval = time.Minute
)

// replica is one run of the command. One goroutine moves it, and queries only read.
type replica struct {
	options
	home   string
	config *server.Context
	client client.Context
	newApp NewApp

	logger   engine.Logger
	follower *follower
	// Nil for a node's directory.
	mirrors *mirrors
	gauge   gauge
	// Nil until there is a confirmed version, as an application reads its state when it starts.
	app       *application
	upgrades  *upgrades
	isServing bool
	// Unless nil, why the application does not fit the state yet.
	tooNew *tooNewError

	lastFault   string
	lastFaultAt time.Time
}

func (r *replica) run(ctx context.Context) (err error) {
	r.logger = r.config.Logger.With("module", "memiavl")
	if err := r.setUp(); err != nil {
		return err
	}
	group, ctx := errgroup.WithContext(ctx)
	if chain := r.follower.chain; chain != nil {
		defer chain.Close()
		group.Go(func() error { return chain.Follow(ctx) })
	}
	group.Go(func() error { return r.follow(ctx, group) })
	err = group.Wait()
	if r.app != nil {
		err = errors.Join(err, r.app.Close())
	}
	r.follower.close()
	return err
}

func (r *replica) setUp() error {
	if err := r.check(); err != nil {
		return err
	}
	dir, err := r.database(r.home)
	if err != nil {
		return err
	}
	if r.trust.ChainID, err = chainIDOf(r.config); err != nil {
		return err
	}
	r.config.Viper.Set(flags.FlagChainID, r.trust.ChainID)
	settings := node.ReadSettings(r.config.Viper, r.logger)
	r.follower = &follower{dir: dir}
	if r.follower.settings, err = libconfig.Encode(settings); err != nil {
		return err
	}
	if !r.followsDirectory() {
		if r.mirrors, err = r.newMirrors(settings); err != nil {
			return err
		}
	}
	if len(r.trust.Servers) > 0 {
		r.follower.chain, err = headers.Open(filepath.Join(r.home, "data", "memiavl-headers.db"), r.trust, r.logger)
	} else if r.mirrors != nil {
		r.logger.Warn("without --trust-rpc, whatever a mirror gives is served")
	}
	r.gauge.maxLag, r.gauge.maxAge, r.gauge.chain = r.maxLag, r.maxAge, r.follower.chain
	return err
}

func (r *replica) follow(ctx context.Context, group *errgroup.Group) error {
	var confirmed, pulled <-chan struct{}
	if r.follower.chain != nil {
		confirmed = r.follower.chain.Changed
	}
	if r.mirrors != nil {
		pulled = r.mirrors.pulled
		defer r.mirrors.stop()
	}
	for hasNews := true; ; {
		if hasNews {
			switch err := r.follower.catchUp(); {
			case errors.Is(err, memiavl.ErrNewerFormat):
				return err
			// A database gives this too while a pull replaces its log, or until the next one completes that.
			case errors.Is(err, memiavl.ErrInvalid) && r.mirrors == nil && r.follower.db == nil:
				return err
			case errors.Is(err, memiavl.ErrNotFound) && r.mirrors != nil:
			case err != nil:
				r.logFault("cannot read the database", err)
			default:
				// A pull tells of each change, so its database need not be polled.
				hasNews = r.mirrors == nil
			}
		}
		if err := r.step(ctx, group); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-pulled:
			hasNews = true
		case <-confirmed:
		case <-time.After(r.pollInterval()):
		}
	}
}

func (r *replica) pollInterval() time.Duration {
	switch f := r.follower; {
	case f.chain != nil && f.confirmable() > f.served.Version:
		return nodePoll
	case r.mirrors != nil && r.mirrors.pull != nil:
		return mirrorPoll
	case f.chain != nil:
		return confirmedNodePoll
	}
	return nodePoll
}

func (r *replica) step(ctx context.Context, group *errgroup.Group) error {
	served, fault := r.follower.next()
	if served.Head != nil {
		if err := r.moveTo(served); err != nil {
			return err
		}
	}
	r.gauge.offered.Store(int64(r.follower.latest.Version))
	var contradiction *contradictionError
	if isContradicted := errors.As(fault, &contradiction); fault != nil && (!isContradicted || r.mirrors == nil) {
		r.logFault("the next height is not served", fault)
	}
	if r.mirrors != nil {
		if r.follower.chain == nil {
			r.gauge.offered.Store(max(int64(r.follower.latest.Version), r.mirrors.offered.Load()))
		}
		if err := r.mirrors.tend(ctx, contradiction, r.gauge.read()); err != nil {
			return err
		}
	}

	switch {
	case r.app == nil:
	case r.tooNew == nil && !r.isServing:
		r.isServing = true
		return r.startServers(ctx, group)
	case r.tooNew == nil:
	case r.isServing || (!r.tooNew.isUpgradeNext && r.hasCaughtUp()):
		return r.tooNew
	default:
		r.logFault("waiting for the upgrade that this binary is for", r.tooNew)
	}
	return nil
}

// moveTo fails if the chain needs another binary from that version on.
func (r *replica) moveTo(served engine.Served) (err error) {
	head, isFirst := served.Head, r.app == nil
	if isFirst {
		if r.app, err = r.load(served); err != nil {
			return err
		}
		r.upgrades = newUpgrades(r.app, r.home)
	}
	r.tooNew = nil
	if err := r.upgrades.check(head); err != nil && (r.isServing || !errors.As(err, &r.tooNew)) {
		return err
	}
	header, err := r.app.headerOf(int64(head.Version()), head.Time)
	if err != nil {
		return fmt.Errorf("cannot read the block time of height %d: %w", head.Version(), err)
	}
	if before := r.gauge.read().Height; header.Height <= before {
		r.logger.Warn("following a rollback", "from", before, "to", header.Height)
	}
	if !isFirst {
		r.app.store.Serve(served)
	}
	r.gauge.served.Store(&header)
	return nil
}

// hasCaughtUp is false for as long as nobody has told how far the chain is. An old header does not,
// since its server may be behind.
func (r *replica) hasCaughtUp() bool {
	if chain := r.follower.chain; chain != nil && (!chain.Tip().IsCurrent || time.Since(chain.Tip().Time) > freshHeader) {
		return false
	} else if chain == nil && r.mirrors != nil && r.mirrors.offered.Load() == 0 {
		return false
	}
	return r.gauge.read().LagBlocks == 0
}

func (r *replica) logFault(message string, err error) {
	if message != r.lastFault || time.Since(r.lastFaultAt) > repeatInterval {
		r.lastFault, r.lastFaultAt = message, time.Now()
		r.logger.Error(message, "err", err.Error())
	}
}
