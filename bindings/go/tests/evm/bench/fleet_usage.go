package main

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// usage is what a process and its running children have used, as the kernel counts it.
type usage struct {
	cpu time.Duration
	// A mapped file is read by faults, and any other by calls. Neither needs the disk for a cached page.
	faults, readByCalls, readFromDisk int64
}

func (u usage) since(start usage) usage {
	return usage{u.cpu - start.cpu, u.faults - start.faults, u.readByCalls - start.readByCalls, u.readFromDisk - start.readFromDisk}
}

func (p *process) usage() (u usage) {
	const tick = 10 * time.Millisecond
	for _, path := range must(filepath.Glob("/proc/[0-9]*")) {
		status, err := os.ReadFile(path + "/stat")
		if err != nil {
			continue
		}
		// The numbers are those of proc(5). The second field is a name, which may have spaces.
		fields := strings.Fields(string(status[bytes.LastIndexByte(status, ')')+1:]))
		field := func(number int) int64 { return must(strconv.ParseInt(fields[number-3], 10, 64)) }
		if pid := p.Process.Pid; path != fmt.Sprint("/proc/", pid) && field(4) != int64(pid) {
			continue
		}
		u.faults += field(10) + field(12)
		u.cpu += time.Duration(field(14)+field(15)+field(16)+field(17)) * tick
		var byCalls, fromDisk, other int64
		must(fmt.Sscanf(string(must(os.ReadFile(path+"/io"))), "rchar: %d\nwchar: %d\nsyscr: %d\nsyscw: %d\nread_bytes: %d",
			&byCalls, &other, &other, &other, &fromDisk))
		u.readByCalls, u.readFromDisk = u.readByCalls+byCalls, u.readFromDisk+fromDisk
	}
	return u
}
