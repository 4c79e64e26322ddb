package harness

import "syscall"

// Nodes end with the test, even if that is killed.
var childAttributes = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
