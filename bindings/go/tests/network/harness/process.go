package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// Process is a program that runs beside the test, and may be started again. The test fails if it
// ends by itself.
type Process struct {
	*Network
	Name string
	// Valid after Stop and AwaitExit.
	ExitError error

	process *os.Process
	exited  chan struct{}
}

func (net *Network) AddProcess(name string) *Process {
	p := &Process{Network: net, Name: name}
	net.processes = append(net.processes, p)
	return p
}

func (p *Process) Spawn(path string, arguments ...string) {
	log := Must(os.OpenFile(p.logPath(), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600))
	defer log.Close()
	command := p.Command(path, arguments...)
	command.Stdout, command.Stderr = log, log
	Check(command.Start())
	exited := make(chan struct{})
	p.process, p.exited = command.Process, exited
	go func() {
		defer close(exited)
		p.ExitError = command.Wait()
	}()
}

// ExpectExit lets the process end by itself from now on.
func (p *Process) ExpectExit() { p.process = nil }

func (p *Process) AwaitExit() {
	p.ExpectExit()
	p.Await(p.Name+" exits", p.hasExited)
}

// AwaitLog waits until the log has these words after what it had before.
func (p *Process) AwaitLog(before, words string) {
	p.T.Helper()
	p.Await(p.Name+" logs "+words, func() bool { return strings.Contains(p.Log()[len(before):], words) })
}

func (p *Process) logPath() string { return filepath.Join(p.Dir, p.Name+".log") }

func (p *Process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *Process) Stop(signal syscall.Signal) {
	Check(p.process.Signal(signal))
	p.AwaitExit()
}

// Log is all that the process has written, over all its starts.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.logPath())
	return string(log)
}

// logTail also has the start of a crash, which the stacks after it would push out.
func (p *Process) logTail() string {
	const shown = 40
	lines := strings.Split(p.Log(), "\n")
	tail := max(0, len(lines)-shown)
	crash := slices.IndexFunc(lines[:tail], func(line string) bool {
		return strings.HasPrefix(line, "panic: ") || strings.HasPrefix(line, "fatal error: ") || strings.Contains(line, "CONSENSUS FAILURE")
	})
	if crash < 0 {
		return strings.Join(lines[tail:], "\n")
	}
	return strings.Join(slices.Concat(lines[crash:min(crash+shown, tail)], []string{"..."}, lines[tail:]), "\n")
}

func (net *Network) Command(path string, arguments ...string) *exec.Cmd {
	command := exec.CommandContext(net.Ctx, path, arguments...)
	command.SysProcAttr = childAttributes
	// The SDK's keyring would otherwise look for a session bus, and may start one.
	command.Env = append(os.Environ(), "DBUS_SESSION_BUS_ADDRESS=disabled:")
	return command
}
