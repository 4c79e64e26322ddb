package main

import (
	"os"

	"golang.org/x/sys/unix"
)

// canBeCold is false for tmpfs, whose files are nowhere but in the page cache.
func canBeCold(dir string) bool {
	var system unix.Statfs_t
	return unix.Statfs(dir, &system) != nil || system.Type != unix.TMPFS_MAGIC
}

// dropFromPageCache leaves the pages that a process has mapped and used.
func dropFromPageCache(file *os.File) {
	check(file.Sync())
	check(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}
