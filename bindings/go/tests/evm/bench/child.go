package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
)

// jobVariable makes this program a child, and holds its job.
const jobVariable = "BENCH_EVM_JOB"

// job is work that needs an App, and so a process of its own. It has a Genesis or a Turn.
type job struct {
	Home    string
	Setup   setup
	Genesis *population
	Turn    *turn
}

// runInChild returns what a turn has measured.
func (j job) runInChild() (m measurement, err error) {
	program, err := os.Executable()
	if err != nil {
		return m, err
	}
	encoded, err := json.Marshal(j)
	if err != nil {
		return m, err
	}
	var output bytes.Buffer
	child := exec.Command(program)
	child.Env = append(os.Environ(), jobVariable+"="+string(encoded), fmt.Sprint("GOGC=", j.Setup.GOGC), "GOMEMLIMIT=off")
	child.Stdout, child.Stderr = &output, os.Stderr
	if err := child.Start(); err != nil {
		return m, err
	}
	peak := watchMemory(child.Process.Pid)
	err = child.Wait()
	m.peakBytes = peak()
	if err != nil {
		return m, fmt.Errorf("the process for %s: %w", j.Setup.Name, err)
	}
	err = json.Unmarshal(output.Bytes(), &m)
	return m, err
}

// serveIfChild returns only if this process has no job.
func serveIfChild() {
	encoded, isChild := os.LookupEnv(jobVariable)
	if !isChild {
		return
	}
	if err := serve(encoded); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serve(encoded string) (err error) {
	var j job
	if err := json.Unmarshal([]byte(encoded), &j); err != nil {
		return err
	}
	var m measurement
	if j.Genesis != nil {
		err = buildState(j.Home, j.Setup, *j.Genesis)
	} else {
		m, err = j.Turn.measure(j.Home, j.Setup)
	}
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(m)
}
