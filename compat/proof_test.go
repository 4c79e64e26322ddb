package compat

import (
	"encoding/hex"
	"strconv"
	"testing"

	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cometbft/cometbft/proto/tendermint/crypto"
)

type proofLine struct {
	Value hexBytes
	Ops   []struct {
		Type      string
		Key, Data hexBytes
	}
}

func TestProofRuntimeAcceptsOurProofsAndTheyAreTheSDKs(t *testing.T) {
	random, db := newRandom(t), t.TempDir()
	stores := []string{"acc", "bank", "gov", "ibc", "single"}
	sdk := newChain(t, random, append(stores, "empty", "zempty")...)
	for _, store := range stores {
		sdk.set(store, sdk.bytes(200), []byte("kept"))
	}
	for _, store := range stores[:4] {
		// No block removes a key that it does not know, so these stores are never empty.
		delete(sdk.written, store)
	}
	const blocks = 32
	sdk.grow(blocks, stores[:4]...)
	sdk.applyTo(db, "--keep-recent=100")

	runtime, present, absent := rootmulti.DefaultProofRuntime(), 0, 0
	for range 200 {
		store, version := stores[random.IntN(len(stores))], 1+random.Int64N(blocks)
		key := sdk.someKey(store)
		ours := memiavl[proofLine](t, nil, "prove", db, store, hex.EncodeToString(key),
			"--version", strconv.FormatInt(version, 10))
		theirs, err := sdk.Query(&types.RequestQuery{
			Path: "/" + store + "/key", Data: key, Height: version, Prove: true,
		})
		check(t, err)
		requireEqual(t, "the value", ours.Value, theirs.Value)

		var ops crypto.ProofOps
		for _, op := range ours.Ops {
			ops.Ops = append(ops.Ops, crypto.ProofOp{Type: op.Type, Key: op.Key, Data: op.Data})
		}
		if ops.String() != theirs.ProofOps.String() {
			t.Fatalf("the proof of %s %x at %d is\n%v, not\n%v", store, key, version, &ops, theirs.ProofOps)
		}

		info, err := sdk.GetCommitInfo(version)
		check(t, err)
		path := merkle.KeyPath{}.AppendKey([]byte(store), merkle.KeyEncodingURL).
			AppendKey(key, merkle.KeyEncodingHex).String()
		if ours.Value == nil {
			absent++
			check(t, runtime.VerifyAbsence(&ops, info.Hash(), path))
		} else {
			present++
			check(t, runtime.VerifyValue(&ops, info.Hash(), path, ours.Value))
		}
		if runtime.VerifyValue(&ops, info.Hash(), path, append(ours.Value, 0)) == nil {
			t.Fatalf("the proof of %s %x also holds for another value", store, key)
		}
	}
	if present == 0 || absent == 0 {
		t.Fatalf("%d keys were present and %d absent", present, absent)
	}
}
