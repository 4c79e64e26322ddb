//go:build !linux

package network

import "syscall"

var childAttributes *syscall.SysProcAttr
