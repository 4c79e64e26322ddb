package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"syscall"
	"time"
)

// patience is far more than any awaited step takes.
const patience = 5 * time.Minute

// result has the fields of the memiavl command's JSON that the measures read.
type result struct {
	Version  int    `json:"version"`
	AppHash  string `json:"app_hash"`
	Uploaded int    `json:"uploaded_bytes"`
	// The snapshot that a pull has taken, or 0.
	Snapshot  int `json:"snapshot"`
	Snapshots []struct {
		Kind    string
		Version int
		Bytes   float64
	}
	History struct {
		Unindexed int `json:"unindexed_blocks"`
	} `json:"history"`

	took time.Duration
}

func (r result) mustEqual(source result) result {
	if r.AppHash == "" || r.AppHash != source.AppHash || r.Version != source.Version {
		check(fmt.Errorf("a copy has app hash %q at version %d, and its source %q at %d", r.AppHash, r.Version, source.AppHash, source.Version))
	}
	return r
}

func (f *fleet) command(path string, arguments ...any) *exec.Cmd {
	command := exec.CommandContext(f.ctx, path)
	for _, argument := range arguments {
		command.Args = append(command.Args, fmt.Sprint(argument))
	}
	command.Stderr, command.WaitDelay = f.progress, 20*time.Second
	command.Cancel = func() error { return command.Process.Signal(syscall.SIGTERM) }
	return command
}

func output(command *exec.Cmd) []byte {
	printed, err := command.Output()
	if err != nil {
		check(fmt.Errorf("%v: %w", command, err))
	}
	return printed
}

func resultOf(command *exec.Cmd) (r result) {
	command.Args = append(command.Args, "--json")
	start := time.Now()
	printed := output(command)
	r.took = time.Since(start)
	check(json.Unmarshal(printed, &r))
	return r
}

func (f *fleet) memiavl(arguments ...any) result {
	return resultOf(f.command(f.memiavlPath, arguments...))
}

// process is a program that runs beside a measure.
type process struct {
	*exec.Cmd
	input  io.WriteCloser
	output *bufio.Reader
}

func start(command *exec.Cmd) *process {
	p := &process{Cmd: command, input: must(command.StdinPipe())}
	if command.Stdout == nil {
		p.output = bufio.NewReader(must(command.StdoutPipe()))
	}
	check(command.Start())
	return p
}

// eachLine ends with the process.
func (p *process) eachLine(take func([]byte)) {
	for line, err := p.output.ReadBytes('\n'); err == nil; line, err = p.output.ReadBytes('\n') {
		take(line)
	}
}

func (p *process) line() []byte {
	line, err := p.output.ReadBytes('\n')
	if err != nil {
		check(fmt.Errorf("%v has ended early: %w", p.Cmd, err))
	}
	return line
}

// finish ends the input, and waits for a success.
func (p *process) finish() {
	check(p.input.Close())
	must(io.Copy(io.Discard, p.output))
	check(p.Wait())
}

// stop may follow finish.
func (p *process) stop() {
	_ = p.Cancel()
	defer time.AfterFunc(p.WaitDelay, func() { _ = p.Process.Kill() }).Stop()
	_ = p.Wait()
}

func (f *fleet) await(what string, holds func() bool) {
	ctx, cancel := context.WithTimeout(f.ctx, patience)
	defer cancel()
	for ; !holds(); time.Sleep(100 * time.Millisecond) {
		if ctx.Err() != nil {
			check(fmt.Errorf("gave up waiting until %s: %w", what, ctx.Err()))
		}
	}
}
