//go:build !linux

package harness

import "syscall"

var childAttributes *syscall.SysProcAttr
