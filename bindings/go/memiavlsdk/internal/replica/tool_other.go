//go:build !linux

package replica

import "syscall"

// Here an orphaned pull ends at its next line of output, which finds the pipe closed.
func dieWithParent() *syscall.SysProcAttr { return nil }
