package main

import (
	"fmt"
	"os"
	"strings"
	"time"
)

// watchMemory samples a process's anonymous memory, because the kernel's own peak includes mapped
// files. The returned function ends that, and gives the peak in bytes.
func watchMemory(pid int) (stop func() int64) {
	result := make(chan int64)
	go func() {
		ticker := time.NewTicker(20 * time.Millisecond)
		defer ticker.Stop()
		var peak int64
		for {
			select {
			case <-ticker.C:
				peak = max(peak, anonymousBytes(pid))
			case result <- peak:
				return
			}
		}
	}()
	return func() int64 { return <-result }
}

// anonymousBytes is 0 for a process that has ended.
func anonymousBytes(pid int) int64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	var kibibytes int64
	_, _ = fmt.Sscan(rest, &kibibytes)
	return kibibytes << 10
}
