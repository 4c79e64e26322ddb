package memiavl_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"math/rand"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"memiavl/bindings/go/memiavl"
)

type vectorBlock struct {
	Version  uint32
	Upgrades []struct {
		Name       string
		RenameFrom string `json:"rename_from"`
		Delete     bool
	}
	Changes map[string][]struct {
		Key, Value string
		Delete     bool
	}
	Roots   map[string]string
	AppHash string `json:"app_hash"`
}

func (b vectorBlock) applyTo(fork *memiavl.Fork) {
	for _, upgrade := range b.Upgrades {
		switch {
		case upgrade.Delete:
			check(fork.DeleteStore(upgrade.Name))
		case upgrade.RenameFrom != "":
			check(fork.RenameStore(upgrade.RenameFrom, upgrade.Name))
		default:
			check(fork.AddStore(upgrade.Name))
		}
	}
	var writes memiavl.Batch
	for store, changes := range b.Changes {
		for _, change := range changes {
			if key := must(hex.DecodeString(change.Key)); change.Delete {
				writes.Remove(store, key)
			} else {
				writes.Set(store, key, must(hex.DecodeString(change.Value)))
			}
		}
	}
	check(fork.Write(&writes))
}

func TestHashesAreThoseOfGoMemIAVL(t *testing.T) {
	for _, name := range []string{"basics", "chain", "upgrades", "late-genesis", "rename", "readd"} {
		t.Run(name, func(t *testing.T) {
			db := must(memiavl.Open(t.TempDir(), memiavl.Options{CreateIfMissing: true}))
			defer db.Close()
			lines := must(os.ReadFile("../../../testdata/histories/" + name + ".jsonl"))
			for index, line := range bytes.Split(bytes.TrimSpace(lines), []byte("\n")) {
				var block vectorBlock
				if check(json.Unmarshal(line, &block)); index == 0 {
					check(db.SetInitialVersion(block.Version))
				}
				fork := must(db.Fork())
				block.applyTo(fork)
				for store, root := range block.Roots {
					equal(t, must(fork.RootHash(store)).String(), root)
				}
				committed := must(db.Commit(fork))
				equal(t, committed.Version, block.Version)
				equal(t, committed.AppHash.String(), block.AppHash)
			}
		})
	}
}

func TestEmptyValueIsNotAbsence(t *testing.T) {
	db, _ := open(t, "")
	fork := fill(must(db.Fork()), 1, nil)
	equal(t, must(fork.Get("bank", key(0))), []byte{})
	equal(t, must(fork.Get("bank", key(1))), nil)
	must(db.Commit(fork))
	view := must(db.View())
	equal(t, must(view.Get("bank", key(0))), []byte{})
	equal(t, must(view.Get("bank", nil)), nil)
	_, values := drain(must(view.Iterator("bank", memiavl.Range{})))
	equal(t, values, [][]byte{{}})
}

func TestIteratorsCrossBatchesWithoutLossOrRepeat(t *testing.T) {
	db, _ := open(t, "")
	random := rand.New(rand.NewSource(1))
	// Keys that extend each other by a zero byte are where a batch resumes.
	var all [][]byte
	var writes memiavl.Batch
	for index := 0; index < 1000; index++ {
		all = append(all, append(key(index/4), make([]byte, index%4)...))
		writes.Set("bank", all[index], bytes.Repeat(all[index], 1+index%97/96*10_000))
	}
	fork := must(db.Fork())
	check(fork.Write(&writes))
	must(db.Commit(fork))
	view := must(db.View())
	fork = must(view.Fork())

	bounds := append([][]byte{nil, nil, nil, {}, []byte("key"), []byte("z")}, all[0], all[8], all[24], all[501], all[999])
	for i := 0; i < 300; i++ {
		keys := memiavl.Range{Start: bounds[random.Intn(len(bounds))], End: bounds[random.Intn(len(bounds))], Reverse: random.Intn(2) == 0}
		var want [][]byte
		for _, key := range all {
			if bytes.Compare(key, keys.Start) >= 0 && (keys.End == nil || bytes.Compare(key, keys.End) < 0) {
				want = append(want, key)
			}
		}
		if keys.Reverse {
			slices.Reverse(want)
		}
		for _, pairs := range []*memiavl.Iterator{must(view.Iterator("bank", keys)), must(fork.Iterator("bank", keys))} {
			got, values := drain(pairs)
			equal(t, got, want)
			for index, value := range values {
				equal(t, value, must(view.Get("bank", want[index])))
			}
		}
	}
}

func TestIteratorKeepsThePairsOfItsStart(t *testing.T) {
	db, _ := open(t, "")
	fork := fill(must(db.Fork()), 100, []byte("before"))
	pairs := must(fork.Iterator("bank", memiavl.Range{}))
	must(db.Commit(fill(fork, 200, []byte("after"))))
	_, values := drain(pairs)
	equal(t, values, bytes.Fields(bytes.Repeat([]byte("before "), 100)))
}

func TestIteratorAndItsViewAreClosedSeparately(t *testing.T) {
	db, _ := open(t, "")
	must(db.Commit(fill(must(db.Fork()), 100, []byte("value"))))
	for _, keys := range []memiavl.Range{{Start: key(1), End: append(key(1), 0)}, {}} {
		view := must(db.View())
		check(must(view.Iterator("bank", keys)).Close())
		_, err := view.Iterator("none", keys)
		is(t, err, memiavl.ErrUnknownStore)
		want, _ := drain(must(view.Iterator("bank", keys)))
		pairs := must(view.Iterator("bank", keys))
		check(view.Close())
		got, _ := drain(pairs)
		equal(t, got, want)
	}
}

func TestRefusedBatchWritesNothing(t *testing.T) {
	db, _ := open(t, "")
	fork := must(db.Fork())
	for _, bad := range []struct {
		store string
		key   []byte
		kind  error
	}{
		{"none", key(1), memiavl.ErrUnknownStore},
		{"", key(1), memiavl.ErrInvalid},
		{"bank", make([]byte, 1<<17), memiavl.ErrInvalid},
	} {
		var writes memiavl.Batch
		writes.Set("bank", key(0), []byte("1"))
		writes.Remove(bad.store, bad.key)
		is(t, fork.Write(&writes), bad.kind)
		equal(t, must(fork.Get("bank", key(0))), nil)
	}
}

func TestMergeTakesOverAChildAndClosesIt(t *testing.T) {
	db, _ := open(t, "")
	block := must(db.Fork())
	merged, late := fill(must(block.Fork()), 1, []byte("merged")), fill(must(block.Fork()), 1, []byte("late"))
	check(block.Merge(merged))
	is(t, block.Merge(merged), memiavl.ErrClosed)
	is(t, block.Merge(late), memiavl.ErrStaleFork)
	equal(t, must(block.Get("bank", key(0))), []byte("merged"))
	is(t, block.Merge(block), memiavl.ErrClosed)
	equal(t, must(db.LiveViews()), 0)
}

func TestErrorsTellTheirKindAndCause(t *testing.T) {
	db, dir := open(t, "")
	is(t, errorOf(memiavl.Open(dir, memiavl.Options{})), memiavl.ErrLocked)
	is(t, errorOf(memiavl.Open(filepath.Join(dir, "none"), memiavl.Options{})), memiavl.ErrNotFound)
	is(t, errorOf(db.ViewAt(2)), memiavl.ErrVersionUnavailable)
	is(t, errorOf(must(db.View()).Iterator("none", memiavl.Range{})), memiavl.ErrUnknownStore)
	is(t, errorOf(must(db.View()).Prove("bank", key(0))), memiavl.ErrUnprovable)
	// The absence of the key, with no neighbour on either side.
	equal(t, must(must(db.View()).ProveUnchecked("bank", []byte("k"))).KeyProof, []byte{0x12, 3, 0x0a, 1, 'k'})
	misspelt := errorOf(memiavl.Open(dir, memiavl.Options{Settings: "keep-recnt = 1"}))
	is(t, misspelt, memiavl.ErrInvalid)
	equal(t, strings.Contains(misspelt.Error(), `did you mean "keep-recent"`), true)
}

func TestFollowerSeesCommitsAndRollbacks(t *testing.T) {
	db, dir := open(t, `sync = "manual"`)
	follower := must(memiavl.Open(dir, memiavl.Options{ReadOnly: true}))
	defer follower.Close()
	second, third := commit(db, 1, "a"), commit(db, 1, "b")
	check(db.Sync())
	check(follower.CatchUp())
	equal(t, must(follower.View()).AppHash(), third.AppHash)
	is(t, errorOf(follower.Commit(must(follower.Fork()))), memiavl.ErrInvalid)
	check(db.Rollback(second.Version))
	check(follower.CatchUp())
	equal(t, must(follower.View()).AppHash(), second.AppHash)
}

func TestEventsCarryMetricsWithTheirLabels(t *testing.T) {
	db, _ := open(t, "")
	memiavl.TakeEvents()
	commit(db, 1, "a")
	check(db.Snapshot(memiavl.SnapshotFull))
	events := map[string]memiavl.Event{}
	for _, event := range memiavl.TakeEvents() {
		events[event.Text] = event
	}
	equal(t, events["memiavl_version"], memiavl.Event{Kind: memiavl.EventGauge, Text: "memiavl_version", Value: 2})
	equal(t, events["memiavl_snapshot_seconds"].Labels, []memiavl.Label{{Name: "kind", Value: "full"}})
}

func TestProblemsTellOfOverdueSnapshots(t *testing.T) {
	db, _ := open(t, "incremental-interval = 2\nbackground-snapshots = false")
	equal(t, must(db.Problems()), nil)
	for i := 0; i < 4; i++ {
		commit(db, 1, "a")
	}
	equal(t, must(db.Problems()), []string{"the newest snapshot is 5 blocks old"})
}

func TestPrefetchTakesAnyKeysAndNamesAnUnknownStore(t *testing.T) {
	db, _ := open(t, "")
	commit(db, 100, "value")
	view := must(db.View())
	defer view.Close()
	for _, keys := range [][][]byte{nil, {nil}, {key(1), {}, key(1000)}} {
		check(view.Prefetch("bank", keys))
	}
	if err := view.Prefetch("none", [][]byte{key(1)}); err == nil || !strings.Contains(err.Error(), "none") {
		t.Fatalf("an unknown store gives %v", err)
	}
}
