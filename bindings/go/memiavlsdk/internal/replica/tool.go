package replica

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// A child that has not ended so long after SIGTERM is killed.
const stopTimeout = 10 * time.Second

// tool is the memiavl command. It has HTTP, TLS and zstd, which the library leaves out because they
// would clash with those in a chain's binary.
type tool struct {
	path, settingsFile string
	logger             engine.Logger
}

func findTool(given string) (string, error) {
	if given == "" {
		if own, err := os.Executable(); err == nil {
			if beside, err := exec.LookPath(filepath.Join(filepath.Dir(own), "memiavl")); err == nil {
				return beside, nil
			}
		}
		given = "memiavl"
	}
	path, err := exec.LookPath(given)
	if err != nil {
		return "", fmt.Errorf("a mirror needs the memiavl command; put it beside this program or on PATH, or give --memiavl-path: %w", err)
	}
	return path, nil
}

type child struct {
	name   string
	cancel context.CancelFunc
	ended  chan struct{}
	// Valid once it has ended.
	err       error
	lastWords string
}

// start passes each line of the command's JSON to hear, on another goroutine.
func (t tool) start(ctx context.Context, hear func([]byte), arguments ...string) *child {
	c := &child{name: arguments[0], ended: make(chan struct{})}
	ctx, c.cancel = context.WithCancel(ctx)
	command := exec.CommandContext(ctx, t.path, append(arguments, "--json", "--config", t.settingsFile)...)
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	command.WaitDelay, command.SysProcAttr = stopTimeout, dieWithParent()
	command.Stdout = &lines{take: hear}
	command.Stderr = &lines{take: func(line []byte) {
		// Once it is told to stop, it only advises to run it again.
		if c.lastWords = string(bytes.TrimSpace(line)); ctx.Err() == nil {
			t.logger.Warn(c.lastWords, "command", c.name)
		}
	}}
	go func() {
		// To Linux, the parent is the thread that has started the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(c.ended)
		defer c.cancel()
		c.err = command.Run()
	}()
	return c
}

func (t tool) run(ctx context.Context, arguments ...string) error {
	c := t.start(ctx, func([]byte) {}, arguments...)
	if <-c.ended; c.err != nil {
		return c.failure()
	}
	return nil
}

func (c *child) hasEnded() bool {
	select {
	case <-c.ended:
		return true
	default:
		return false
	}
}

func (c *child) failure() error {
	return fmt.Errorf("memiavl %s has ended (%v): %s", c.name, c.err, c.lastWords)
}

func (c *child) stop() {
	c.cancel()
	<-c.ended
}

// lines is a writer that passes on whole lines.
type lines struct {
	take func([]byte)
	rest []byte
}

func (l *lines) Write(data []byte) (int, error) {
	for l.rest = append(l.rest, data...); ; {
		line, rest, isWhole := bytes.Cut(l.rest, []byte{'\n'})
		if !isWhole {
			return len(data), nil
		}
		if l.rest = rest; len(line) > 0 {
			l.take(line)
		}
	}
}
