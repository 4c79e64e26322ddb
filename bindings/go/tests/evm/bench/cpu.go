package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// cpuTime is user and system time.
type cpuTime struct{ Process, GoThreads time.Duration }

func (c cpuTime) since(start cpuTime) cpuTime {
	return cpuTime{c.Process - start.Process, c.GoThreads - start.GoThreads}
}

// libraryThreads is found as the remainder, because the library's threads come and go, and Go's stay.
func (c cpuTime) libraryThreads() time.Duration { return max(0, c.Process-c.GoThreads) }

func readCPUTime() (c cpuTime, err error) {
	if c.GoThreads, err = goThreadsTime(); err == nil {
		c.Process, err = processTime()
	}
	return c, err
}

func processTime() (time.Duration, error) {
	var usage syscall.Rusage
	err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), err
}

// goThreadsTime tells Go's threads by their name, which is that of the process. The library names its own.
func goThreadsTime() (total time.Duration, err error) {
	ownName, err := os.ReadFile("/proc/self/comm")
	if err != nil {
		return 0, err
	}
	threads, err := filepath.Glob("/proc/self/task/*")
	if err != nil {
		return 0, err
	}
	for _, thread := range threads {
		if name, _ := os.ReadFile(thread + "/comm"); !bytes.Equal(name, ownName) {
			continue
		}
		statistics, err := os.ReadFile(thread + "/schedstat")
		if err != nil {
			return 0, err
		}
		onCPU, _, _ := bytes.Cut(statistics, []byte(" "))
		nanoseconds, err := strconv.ParseInt(string(onCPU), 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%s/schedstat: %w", thread, err)
		}
		total += time.Duration(nanoseconds)
	}
	return total, nil
}

// awaitIdle returns once the process has used almost no CPU for a while.
func awaitIdle() error {
	const pause, patience = 300 * time.Millisecond, 5 * time.Minute
	last, err := processTime()
	for start := time.Now(); err == nil; {
		if time.Since(start) > patience {
			return errors.New("the process stays busy after its last block")
		}
		time.Sleep(pause)
		before := last
		if last, err = processTime(); last-before < pause/50 {
			break
		}
	}
	return err
}
