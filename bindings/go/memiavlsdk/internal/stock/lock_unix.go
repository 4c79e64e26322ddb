//go:build unix

package stock

import (
	"os"
	"syscall"
)

// lockShared takes the kind of lock that Pebble's own excludes.
func lockShared(file *os.File) error {
	return syscall.FcntlFlock(file.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_RDLCK})
}
