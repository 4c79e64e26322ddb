package main

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/pprof/profile"
)

// part is what CPU time is spent on.
type part string

const (
	application    part = "application"
	signatures     part = "signatures"
	collector      part = "Go's collector"
	blockSTM       part = "Block-STM"
	branches       part = "store branches"
	store          part = "store below the branches"
	libraryThreads part = "memiavl's own threads"
	other          part = "other"
)

var allParts = []part{application, signatures, collector, blockSTM, branches, store, libraryThreads, other}

type partTimes map[part]time.Duration

const (
	sdkPath   = "github.com/cosmos/cosmos-sdk/"
	sdkStore  = sdkPath + "store/v2/"
	gethPath  = "github.com/ethereum/go-ethereum/"
	ourModule = "memiavl/bindings/go/memiavlsdk/"
	// helper marks code that works for its caller, as does all code that is not listed.
	helper part = ""
)

// owners gives the beginnings of function names. The first match counts.
var owners = []struct {
	part     part
	prefixes []string
}{
	{collector, []string{
		"runtime.gcBgMarkWorker", "runtime.gcAssistAlloc", "runtime.gcDrain", "runtime.gcStart", "runtime.gcMark",
		"runtime.bgsweep", "runtime.sweepone", "runtime.(*sweepLocked)", "runtime.bgscavenge",
		"runtime.wbBufFlush", "gcWriteBarrier", "runtime._GC",
	}},
	{signatures, []string{gethPath + "crypto/secp256k1.", gethPath + "core/types.Sender", gethPath + "core/types.recoverPlain"}},
	{blockSTM, []string{sdkPath + "internal/blockstm"}},
	// The rest of our adapter is branches, or only calls the engine.
	{store, []string{ourModule + "v2/multistore.(*kvStore)"}},
	{branches, []string{sdkStore + "cachekv", sdkStore + "cachemulti", ourModule + "internal/branch", ourModule + "v2/multistore"}},
	{store, []string{
		ourModule, "memiavl/bindings/go/memiavl.",
		sdkStore + "rootmulti", sdkStore + "iavl", sdkStore + "cache.", sdkStore + "transient",
		"github.com/cosmos/iavl", "github.com/cosmos/cosmos-db", "github.com/syndtr/goleveldb",
	}},
	{helper, []string{sdkStore + "types", sdkStore + "internal", sdkPath + "telemetry", gethPath + "rlp", gethPath + "crypto", gethPath + "common"}},
	{application, []string{sdkPath, "cosmossdk.io/collections", "github.com/cosmos/evm/", gethPath + "core/vm", gethPath + "core/txpool"}},
}

// partOf takes a stack from its innermost function on. The first that has an owner decides.
func partOf(stack []string) part {
	for _, function := range stack {
		if owner := ownerOf(function); owner != helper {
			return owner
		}
	}
	return other
}

func ownerOf(function string) part {
	for _, owner := range owners {
		if slices.ContainsFunc(owner.prefixes, func(prefix string) bool { return strings.HasPrefix(function, prefix) }) {
			return owner.part
		}
	}
	return helper
}

// splitCPUTime divides the time of Go's threads as their profile does. That includes their calls into the library.
func splitCPUTime(cpu cpuTime, profileFile string) (partTimes, error) {
	encoded, err := os.ReadFile(profileFile)
	if err != nil {
		return nil, err
	}
	parsed, err := profile.ParseData(encoded)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", profileFile, err)
	}
	samples, total := map[part]int64{}, int64(0)
	for _, sample := range parsed.Sample {
		// The library's threads also get samples while they sleep, so their time comes from the kernel.
		if stack := stackOf(sample); !slices.Contains(stack, "runtime._ExternalCode") {
			samples[partOf(stack)] += sample.Value[0]
			total += sample.Value[0]
		}
	}
	times := partTimes{libraryThreads: cpu.libraryThreads()}
	if total == 0 {
		times[other] = cpu.GoThreads
	}
	for part, count := range samples {
		times[part] = time.Duration(float64(cpu.GoThreads) * float64(count) / float64(total))
	}
	return times, nil
}

func stackOf(sample *profile.Sample) (functions []string) {
	for _, location := range sample.Location {
		for _, line := range location.Line {
			functions = append(functions, line.Function.Name)
		}
	}
	return functions
}
