package main

import (
	"errors"
	"os"
	"runtime/pprof"
	"time"
)

// turn is the blocks that one process executes.
type turn struct {
	BlockFile, ProfileFile string
	WarmUp, Blocks         int
	BlockSTM               bool
}

// measurement has the times of all timed blocks together.
type measurement struct {
	Wall    time.Duration
	CPU     cpuTime
	AppHash []byte

	// The parent adds these.
	peakBytes int64
	parts     partTimes
}

func (t turn) measure(home string, s setup) (m measurement, err error) {
	file, err := os.Open(t.BlockFile)
	if err != nil {
		return m, err
	}
	defer file.Close()
	profile, err := os.Create(t.ProfileFile)
	if err != nil {
		return m, err
	}
	defer func() { err = errors.Join(err, profile.Close()) }()
	n, err := openNode(home, s, t.BlockSTM)
	if err != nil {
		return m, err
	}
	defer func() { err = errors.Join(err, n.Close()) }()

	blocks := newBlockReader(file)
	if _, err := executeAndSettle(n, blocks, t.WarmUp); err != nil {
		return m, err
	}
	if err := pprof.StartCPUProfile(profile); err != nil {
		return m, err
	}
	defer pprof.StopCPUProfile()
	before, err := readCPUTime()
	if err != nil {
		return m, err
	}
	if m.Wall, err = executeAndSettle(n, blocks, t.Blocks); err != nil {
		return m, err
	}
	after, err := readCPUTime()
	m.CPU, m.AppHash = after.since(before), n.LastCommitID().Hash
	return m, err
}

// executeAndSettle also waits for the background work of the blocks, which the returned time leaves out.
func executeAndSettle(n *node, blocks blockReader, count int) (wall time.Duration, err error) {
	for range count {
		txs, err := blocks.next()
		if err != nil {
			return 0, err
		}
		took, err := n.execute(txs)
		if err != nil {
			return 0, err
		}
		wall += took
	}
	return wall, awaitIdle()
}
