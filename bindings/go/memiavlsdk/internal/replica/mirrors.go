package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cosmos/cosmos-sdk/telemetry"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/engine"
	"memiavl/bindings/go/memiavlsdk/internal/headers"
	"memiavl/bindings/go/memiavlsdk/internal/node"
)

const (
	// The pause before the next mirror doubles between these.
	minPause, maxPause = 500 * time.Millisecond, 30 * time.Second
	// A mirror shows no progress while it gives a snapshot. So its time doubles after each stall, up to this factor.
	maxPatience = 64
	// A pull ends so many blocks after the newest header. Else false blocks could make it prune the true ones.
	maxAhead = 500
	// The words by which a pull of blocks only ends, if the mirror has just a snapshot.
	lacksBlock = "is not in the log"
)

// mirrors keeps a database current from one of several URLs, by the memiavl command.
type mirrors struct {
	tool      tool
	urls      []string
	isArchive bool
	timeout   time.Duration
	maxLag    int64
	follower  *follower
	logger    engine.Logger

	// pulled gets a signal when the database may have changed.
	pulled chan struct{}
	// offered is the latest version that the current mirror says it has.
	offered atomic.Int64

	isCopyServed     bool
	heightBeforeCopy int64

	// By mirror, the stored version for which it has last lacked the next block.
	lackedAt map[int]uint32

	turn        int
	pull        *child
	pause       time.Duration
	pausedUntil time.Time
	patience    time.Duration
	// The start of the period in which the mirror must show progress.
	watchedFrom reading
	watchedAt   time.Time
	storedThen  uint32
}

func (r *replica) newMirrors(settings map[string]any) (*mirrors, error) {
	path, err := findTool(r.memiavlPath)
	if err != nil {
		return nil, err
	}
	pruning, err := node.PruningOf(r.config)
	if err != nil {
		return nil, err
	}
	// The command knows neither the environment's settings nor the SDK's pruning.
	store := engine.New(engine.Config{Dir: r.follower.dir, Settings: settings, Logger: r.logger})
	store.SetPruning(pruning)
	text, isArchive, err := store.WriterSettings()
	file := filepath.Join(r.home, "data", "memiavl-pull.toml")
	if err := errors.Join(err, os.MkdirAll(filepath.Dir(file), 0o755), os.WriteFile(file, []byte(text), 0o600)); err != nil {
		return nil, err
	}
	return &mirrors{
		tool: tool{path, file, r.logger}, urls: r.from, isArchive: isArchive, timeout: r.mirrorTimeout, patience: r.mirrorTimeout,
		maxLag: int64(r.maxLag), follower: r.follower, logger: r.logger, pulled: make(chan struct{}, 1), lackedAt: map[int]uint32{},
	}, nil
}

// name leaves out a password.
func (m *mirrors) name() string {
	// The flags were checked.
	parsed, _ := url.Parse(m.urls[m.turn])
	return parsed.Redacted()
}

// copyMark exists from the start of a first copy until a height of it is confirmed.
func (m *mirrors) copyMark() string { return m.follower.dir + ".unconfirmed" }

// tend starts a pull, or ends one that has failed. Its errors are for the operator to mend.
func (m *mirrors) tend(ctx context.Context, contradiction *contradictionError, now reading) error {
	if !m.isCopyServed && now.Height > m.heightBeforeCopy {
		m.isCopyServed = true
		if err := os.Remove(m.copyMark()); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	switch {
	case ctx.Err() != nil || time.Now().Before(m.pausedUntil):
		return nil
	case contradiction != nil:
		return m.leave(ctx, contradiction)
	case m.pull == nil:
		return m.start(ctx, now)
	case m.pull.hasEnded() && m.pull.err == nil:
		m.stop()
		m.signal()
		return nil
	case m.pull.hasEnded():
		if strings.Contains(m.pull.lastWords, lacksBlock) {
			m.lackedAt[m.turn] = m.follower.latest.Version
		}
		return m.leave(ctx, m.pull.failure())
	case time.Since(m.watchedAt) < m.patience:
		return nil
	case m.hasStalled(now):
		err := fmt.Errorf("it has not kept up with the chain for %v", m.patience)
		m.patience = min(2*m.patience, maxPatience*m.timeout)
		return m.leave(ctx, err)
	}
	m.pause, m.patience = 0, m.timeout
	m.watch(now)
	return nil
}

func (m *mirrors) watch(now reading) {
	m.watchedFrom, m.watchedAt, m.storedThen = now, time.Now(), m.follower.latest.Version
}

func (m *mirrors) hasStalled(now reading) bool {
	if m.follower.chain == nil {
		// The chain may have halted, and then only another mirror can tell.
		return len(m.urls) > 1 && m.follower.latest.Version == m.storedThen
	}
	before := m.watchedFrom
	isStuck := before.LagBlocks > 0 && now.Height == before.Height
	return isStuck || (before.LagBlocks > m.maxLag && now.LagBlocks >= before.LagBlocks)
}

func (m *mirrors) start(ctx context.Context, now reading) error {
	from, dir := m.urls[m.turn], m.follower.dir
	if exists, err := memiavl.Exists(dir); err != nil {
		return err
	} else if !exists {
		m.logger.Info("making the first copy", "mirror", m.name())
		m.isCopyServed, m.heightBeforeCopy = false, now.Height
		if err := os.WriteFile(m.copyMark(), nil, 0o600); err != nil {
			return err
		}
		arguments := []string{"restore", from, dir}
		if m.isArchive {
			arguments = append(arguments, "--archive")
		}
		if err := m.tool.run(ctx, arguments...); err != nil {
			return m.leave(ctx, err)
		}
		m.signal()
	}
	if chain := m.follower.chain; chain != nil {
		if tip := chain.Tip(); !tip.IsCurrent || int64(m.follower.latest.Version) == tip.Height+maxAhead {
			return nil
		}
	}
	arguments := append([]string{"pull", from, dir, "--follow"}, m.pullFlags()...)
	m.logger.Info("following a mirror", "mirror", m.name())
	m.pull = m.tool.start(ctx, m.hear, arguments...)
	m.watch(now)
	return nil
}

// pullFlags leaves it to the light client what is taken back. A snapshot deletes the old heights, so
// it is taken only for a confirmed height, and only after every other mirror has had its turn.
func (m *mirrors) pullFlags() []string {
	chain, stored := m.follower.chain, m.follower.latest.Version
	if chain == nil {
		return []string{"--rewind"}
	}
	if lackedAt, hasLacked := m.lackedAt[m.turn]; hasLacked && lackedAt == stored && !m.isArchive {
		if tip, err := chain.Header(chain.Tip().Height); err == nil && tip.Height-1 > int64(stored) {
			return []string{"--version", fmt.Sprint(tip.Height - 1), "--app-hash", fmt.Sprintf("%x", tip.AppHash)}
		}
	}
	return []string{"--blocks-only", "--version", fmt.Sprint(chain.Tip().Height + maxAhead)}
}

func (m *mirrors) hear(line []byte) {
	var step struct {
		MirrorVersion int64 `json:"mirror_version"`
	}
	if json.Unmarshal(line, &step) == nil {
		m.offered.Store(step.MirrorVersion)
	}
	m.signal()
}

func (m *mirrors) signal() {
	select {
	case m.pulled <- struct{}{}:
	default:
	}
}

func (m *mirrors) stop() {
	if m.pull != nil {
		m.pull.stop()
		m.pull = nil
	}
}

// leave takes back what is not confirmed, so that the next mirror goes on from a true version.
func (m *mirrors) leave(ctx context.Context, reason error) error {
	if m.stop(); ctx.Err() != nil {
		return nil
	}
	m.logger.Error("leaving a mirror", "mirror", m.name(), "reason", reason.Error())
	telemetry.IncrCounter(1, "memiavl_serve_mirror_failures_total")
	defer func() {
		m.turn, m.pause = (m.turn+1)%len(m.urls), min(max(2*m.pause, minPause), maxPause)
		m.pausedUntil = time.Now().Add(m.pause)
		m.offered.Store(0)
		m.signal()
	}()
	f := m.follower
	if f.chain == nil || f.catchUp() != nil {
		return nil
	}
	confirmed, err := f.lastConfirmed()
	switch {
	case err == nil && confirmed == 0:
		return m.discard(reason)
	case err == nil && confirmed < f.latest.Version:
		m.logger.Info("going back to the last confirmed height", "from", f.latest.Version, "to", confirmed)
		err = m.tool.run(ctx, "rollback", f.dir, fmt.Sprint(confirmed))
	}
	if err != nil && !errors.Is(err, headers.ErrUnknown) && ctx.Err() == nil {
		m.logger.Error("cannot go back to the last confirmed height", "err", err.Error())
	}
	return nil
}

// discard deletes a database without a true version, but only one that a mirror has made so.
func (m *mirrors) discard(reason error) error {
	dir := m.follower.dir
	if _, err := os.Lstat(m.copyMark()); err != nil && !m.isCopyServed {
		return fmt.Errorf("no height in %s is the chain's: %w; check --trust-rpc, or move that directory away to get a new copy", dir, reason)
	}
	m.logger.Warn("deleting the copy, as none of its heights is the chain's", "dir", dir)
	m.follower.close()
	entries, err := os.ReadDir(dir)
	// The directory itself may be a link to another disk, or a mount.
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
	}
	return err
}
