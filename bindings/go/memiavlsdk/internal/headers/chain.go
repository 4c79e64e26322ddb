// Package headers follows a chain's headers with the verification of CometBFT's light client.
//
// It does not use light.Client. That fetches each block's validators twice, sleeps for half a minute
// when a server lags, drops a server for good after one error, and cannot verify an old header
// that follows an expired one.
package headers

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

const (
	// The chain is asked after each tenth of a block's time, within these limits.
	minPoll, maxPoll = 20 * time.Millisecond, 500 * time.Millisecond
	// But a new block is followed by so many of those pauses at once, since each request costs CPU time.
	pollsSkipped = 8
	// A server that has had no new block for so long may be stuck, so the next one is asked.
	maxSilence = 5 * time.Second
	// An older block does not count as new, since its server may be far behind.
	maxBlockAge = 15 * time.Second
	// A server can draw one attempt out over many requests.
	attemptTimeout = time.Minute
	// A server that has failed or was slow rests so many times as long as it took.
	restFactor = 6
	// The pause after a failure doubles between these.
	minRetry, maxRetry = 200 * time.Millisecond, 10 * time.Second
	// Before the first KeepFrom, old headers are neither fetched nor deleted.
	noFloor = math.MaxInt64
)

// ErrUnknown is for a header that has not been confirmed so far.
var ErrUnknown = errors.New("the light client has not confirmed it yet")

// permanent is an error that no other server and no retry would mend.
type permanent struct{ error }

// Trust is where confirmation starts. Height and Hash may be left out once a header has been saved.
type Trust struct {
	ChainID string
	Servers []string
	Height  int64
	Hash    []byte
	Period  time.Duration
}

// Chain holds the confirmed headers. Any goroutine may read them beside [Chain.Follow].
type Chain struct {
	// Changed gets a signal when more headers are confirmed.
	Changed chan struct{}

	trust   Trust
	logger  engine.Logger
	store   store
	trusted *types.LightBlock
	// It rises only slowly, so that one late block does not make the next ones wait.
	blockTime time.Duration
	// New blocks and old headers may come from different servers, since one may have pruned.
	forNew, forOld rotation
	prunedTo       int64
	// The servers that have another block at the height of trust.
	denials map[string]bool

	tip   atomic.Pointer[Tip]
	floor atomic.Int64
	// Held while headers are deleted, so that none is once KeepFrom has asked for it.
	pruning sync.Mutex
}

// Tip is the newest confirmed header.
type Tip struct {
	Height int64
	Time   time.Time
	// IsCurrent is false until a server has answered.
	IsCurrent bool
}

// Open reads the headers that were saved in dir. It asks no server yet.
func Open(dir string, trust Trust, logger engine.Logger) (*Chain, error) {
	servers, err := dial(trust.Servers)
	if err != nil {
		return nil, err
	}
	c := &Chain{Changed: make(chan struct{}, 1), trust: trust, logger: logger, denials: map[string]bool{}}
	c.forNew.servers, c.forOld.servers = servers, servers
	if c.store, err = openStore(dir); err != nil {
		return nil, err
	}
	if err := c.restore(); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Chain) restore() (err error) {
	c.tip.Store(&Tip{})
	c.floor.Store(noFloor)
	switch c.trusted, err = c.store.trusted(); {
	case err != nil:
		return err
	case c.trusted == nil && c.trust.Height == 0:
		return errors.New("the light client has no trusted header yet; give --trust-height and --trust-hash")
	case c.trusted == nil:
		return nil
	case c.trusted.ChainID != c.trust.ChainID:
		return c.store.explain(fmt.Errorf("they are of the chain %q, and not of %q; to trust a new header, delete that directory",
			c.trusted.ChainID, c.trust.ChainID))
	}
	c.tip.Store(&Tip{Height: c.trusted.Height, Time: c.trusted.Time})
	_, err = c.store.has(c.trust.Height, c.trust.Hash)
	return err
}

// Close must come after the end of [Chain.Follow].
func (c *Chain) Close() error { return c.store.db.Close() }

// Tip has height 0 before the first header.
func (c *Chain) Tip() Tip { return *c.tip.Load() }

// Header returns the fields of a confirmed header that baseapp uses, or [ErrUnknown].
func (c *Chain) Header(height int64) (cmtproto.Header, error) {
	header, err := c.store.header(height)
	header.ChainID = c.trust.ChainID
	return header, err
}

// KeepFrom has the headers fetched back to a height, and the older ones deleted.
func (c *Chain) KeepFrom(height int64) {
	c.pruning.Lock()
	defer c.pruning.Unlock()
	c.floor.Store(height)
}

// lowestKept includes the header before the newest, which the latest confirmed version needs.
func (c *Chain) lowestKept() int64 { return min(c.floor.Load(), c.trusted.Height-1) }

func (c *Chain) prune() (err error) {
	c.pruning.Lock()
	defer c.pruning.Unlock()
	floor := c.lowestKept()
	if c.prunedTo = min(c.prunedTo, floor); c.prunedTo < floor && c.floor.Load() != noFloor {
		c.prunedTo, err = c.store.prune(c.prunedTo, floor)
	}
	return err
}

// Follow confirms headers until ctx ends, or until trust is lost.
func (c *Chain) Follow(ctx context.Context) error {
	for lastNews := time.Now(); ctx.Err() == nil; {
		before := c.trusted
		isCurrent, err := c.attempt(ctx, &c.forNew, "the latest header", c.advance)
		if err != nil {
			return err
		}
		pause := min(max(c.blockTime/10, minPoll), maxPoll)
		if c.trusted != before {
			pause *= pollsSkipped
		}
		// After a failure, the next server's turn has only begun.
		if !isCurrent || (c.trusted != before && time.Since(c.trusted.Time) < maxBlockAge) {
			lastNews = time.Now()
		} else if time.Since(lastNews) > maxSilence {
			lastNews = time.Now()
			c.forNew.tryAnother()
		}
		if err := c.fillUntil(ctx, time.Now().Add(pause), isCurrent); err != nil {
			return err
		}
	}
	return nil
}

// fillUntil spends the time between two looks at the chain on older headers.
func (c *Chain) fillUntil(ctx context.Context, end time.Time, isCurrent bool) error {
	for hasMore := c.trusted != nil; hasMore; {
		filled, err := c.fillOnce(ctx, c.lowestKept())
		if err != nil {
			return err
		}
		// Only now, so that the few blocks that were skipped are confirmed together with the tip.
		before := c.Tip()
		tip := Tip{c.trusted.Height, c.trusted.Time, isCurrent || before.IsCurrent}
		if c.tip.Store(&tip); filled || tip != before {
			select {
			case c.Changed <- struct{}{}:
			default:
			}
		}
		if err := c.prune(); err != nil {
			return err
		}
		hasMore = filled && time.Now().Before(end)
	}
	select {
	case <-ctx.Done():
	case <-time.After(time.Until(end)):
	}
	return nil
}

func (c *Chain) fillOnce(ctx context.Context, floor int64) (bool, error) {
	height, hash := c.store.highestWanted(floor)
	if height == 0 {
		return false, nil
	}
	return c.attempt(ctx, &c.forOld, "old headers", func(ctx context.Context, from server) error {
		return c.walkBack(ctx, from, height, hash, floor)
	})
}

// attempt gives only a permanent error. After any other, the next server is asked after a pause.
func (c *Chain) attempt(ctx context.Context, servers *rotation, what string, ask func(context.Context, server) error) (bool, error) {
	if time.Now().Before(servers.pausedUntil) {
		return false, nil
	}
	from, start := servers.current(), time.Now()
	err := askSafely(ctx, from, ask)
	taken := time.Since(start)
	if err != nil || taken > maxSilence {
		servers.servers[servers.turn].restsUntil = time.Now().Add(restFactor * taken)
	}
	switch {
	case err == nil:
		if servers.pause = 0; taken > maxSilence {
			servers.tryAnother()
		}
	case errors.As(err, new(permanent)):
		return false, err
	case ctx.Err() == nil:
		c.logger.Warn("the light client cannot get "+what, "server", from.name, "err", fmt.Sprintf("%.500s", err))
		servers.fail()
	}
	return err == nil, nil
}

func askSafely(ctx context.Context, from server, ask func(context.Context, server) error) (err error) {
	ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
	defer cancel()
	// CometBFT panics on some answers, such as a key of the wrong length or too much voting power.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("the answer is malformed: %v", cause)
		}
	}()
	return ask(ctx, from)
}
