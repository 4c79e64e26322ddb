package main

import (
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
)

// catchUp times pulls of the EVM blocks, against their execution.
func (f *fleet) catchUp() func() {
	in := must(prepareInputs(f.options, f.keep, f.progress))
	return func() {
		source, execution := f.execute(in)
		executed := result{Version: 1 + f.blocks, AppHash: hex.EncodeToString(execution.AppHash)}
		f.printf("executing %d blocks: %.1f s, and %.1f ms of CPU a block",
			f.blocks, execution.Wall.Seconds(), 1000*execution.CPU.Process.Seconds()/float64(f.blocks))
		m := f.startMirror()
		defer m.stop()
		resultOf(m.backup(source, "evm")).mustEqual(executed)

		pull := func(title string, flags ...any) {
			home := f.path("copy")
			check(copyState(in.state(ours), home))
			pull := f.memiavl(append([]any{"pull", m.url("evm"), home}, flags...)...).mustEqual(executed)
			f.printf("pull %s: %.2f s and %.0f MB %s: %.1f times as fast",
				title, pull.took.Seconds(), m.takeSent(), pull.route(), execution.Wall.Seconds()/pull.took.Seconds())
			if unindexed := f.memiavl("info", home).History.Unindexed; unindexed > 0 {
				// This completes the index, and warns that it has no input.
				writer := f.command(f.memiavlPath, "apply", home, "-")
				writer.Stderr = nil
				index := resultOf(writer).mustEqual(executed)
				f.printf("  then the history index of %d blocks: %.2f s; with that, %.1f times as fast",
					unindexed, index.took.Seconds(), execution.Wall.Seconds()/(pull.took+index.took).Seconds())
			}
			check(os.RemoveAll(home))
		}
		pull("that keeps every version", "--keep-versions", 100*f.blocks)
		pull("that does so with --app-hash", "--keep-versions", 100*f.blocks, "--app-hash", executed.AppHash)
		pull("with default settings")
	}
}

// execute returns the home after the blocks. That takes minutes, so it is kept together with its times.
func (f *fleet) execute(in inputs) (home string, m measurement) {
	home = in.blockFile() + "-executed"
	check(buildIfMissing(home, f.progress, func(home string) error {
		check(copyState(in.state(ours), home))
		t := turn{BlockFile: in.blockFile(), ProfileFile: filepath.Join(home, "cpu.pprof"), Blocks: f.blocks}
		measured := must(job{Home: home, Setup: ours, Turn: &t}.runInChild())
		return os.WriteFile(filepath.Join(home, "times.json"), must(json.Marshal(measured)), 0o644)
	}))
	check(json.Unmarshal(must(os.ReadFile(filepath.Join(home, "times.json"))), &m))
	return home, m
}
