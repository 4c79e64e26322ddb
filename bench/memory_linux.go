package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// A holder that has been forgotten gives the memory back after this.
const longestHold = 2 * time.Hour

type holderProcess struct {
	command *exec.Cmd
	input   io.WriteCloser
	answers *bufio.Reader
}

// holdMemory starts this program again, to take all memory but this many bytes.
func holdMemory(available int64) (memoryHolder, error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	holder := &holderProcess{command: exec.Command(program, "-hold-all-but", strconv.FormatInt(available, 10))}
	holder.command.Stderr = os.Stderr
	if holder.input, err = holder.command.StdinPipe(); err != nil {
		return nil, err
	}
	answers, err := holder.command.StdoutPipe()
	if err != nil {
		return nil, err
	}
	holder.answers = bufio.NewReader(answers)
	if err := holder.command.Start(); err != nil {
		return nil, err
	}
	if err := holder.check(); err != nil {
		return nil, errors.Join(err, holder.Close())
	}
	return holder, nil
}

func (h *holderProcess) check() error {
	_, err := fmt.Fprintln(h.input)
	if err == nil {
		_, err = h.answers.ReadString('\n')
	}
	if err != nil {
		return fmt.Errorf("the process that holds the memory has ended: %w", err)
	}
	return nil
}

func (h *holderProcess) Close() error { return errors.Join(h.input.Close(), h.command.Wait()) }

func memoryFigure(name string) (bytes int64, err error) {
	table, err := os.ReadFile("/proc/meminfo")
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(table), name+":")
	_, err = fmt.Sscan(rest, &bytes)
	return bytes << 10, err
}

// holdAllBut is the holder. It echoes its input, and ends with that.
func holdAllBut(available int64) error {
	time.AfterFunc(longestHold, func() { os.Exit(1) })
	// If memory runs out, this process goes and no other.
	if err := os.WriteFile("/proc/self/oom_score_adj", []byte("1000"), 0); err != nil {
		return err
	}
	swap, err := memoryFigure("SwapFree")
	if err != nil {
		return err
	}
	for {
		now, err := memoryFigure("MemAvailable")
		if err != nil {
			return err
		}
		// The figure is an estimate, which gets better as it is approached.
		size := min(now-available, 256<<20)
		if size < 4<<20 {
			break
		}
		held, err := unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			return err
		}
		// Huge pages are only faster to fill.
		_ = unix.Madvise(held, unix.MADV_HUGEPAGE)
		for at := 0; at < len(held); at += os.Getpagesize() {
			held[at] = 1
		}
		if swap > 0 {
			if err := unix.Mlock(held); err != nil {
				return fmt.Errorf("the held memory would be swapped out; turn swap off, or raise ulimit -l: %w", err)
			}
		}
	}
	_, err = io.Copy(os.Stdout, os.Stdin)
	return err
}

// dropFromCache takes every file below dir out of the page cache.
func dropFromCache(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		var system unix.Statfs_t
		if unix.Fstatfs(int(file.Fd()), &system) == nil && system.Type == unix.TMPFS_MAGIC {
			return errors.Join(errors.New("the temporary directory is in memory; set TMPDIR to one on a disk"), file.Close())
		}
		return errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close())
	})
}

// bytesReadByChildren counts what the processes that have ended have read from the disk.
func bytesReadByChildren() int64 {
	var usage unix.Rusage
	// It fails only for a bad argument.
	_ = unix.Getrusage(unix.RUSAGE_CHILDREN, &usage)
	return int64(usage.Inblock) * 512
}
