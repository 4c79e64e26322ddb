package stock

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"
)

// bankOf returns a store of 1,024 keys, all of which each of the blocks has set.
func bankOf(blocks, valueLen int) (*watched, node) {
	c := newChain(dbm.NewMemDB())
	for block := 0; block < blocks; block++ {
		for key := 0; key < 1024; key++ {
			c.store.GetKVStore(c.store.StoreKeysByName()["bank"]).Set([]byte(fmt.Sprintf("%04d", key)), make([]byte, valueLen))
		}
		c.store.Commit()
	}
	var root node
	bank, _ := must(latestCommit(SourceOf(c.db))).store("bank")
	check(newTree(SourceOf(c.db), "bank").root(&root, bank))
	return &watched{Source: SourceOf(c.db)}, root
}

func walk(t *testing.T, source Source, root node, limits limits, out io.Writer) {
	w := &walker{limits, make(chan struct{}, limits.readers), t.TempDir(), &counters{}}
	check(w.writeTree(context.Background(), newTree(source, "bank"), root, out))
	require.Empty(t, w.readers)
	require.Equal(t, root.size, w.progress.keys.Load())
}

func TestScanSparesReadsWithinItsLimitsAndChangesNoNode(t *testing.T) {
	roomy := tiny
	roomy.pieceKeys, roomy.bucketBytes = 128, 1<<20
	small := roomy
	small.bucketBytes = 1
	// Cutting the tree into 8 pieces reads 14 nodes. Its other nodes are 1,024 leaves and 1,008 branches.
	for name, test := range map[string]struct {
		blocks, valueLen int
		limits           limits
		gets, scanned    int64
	}{
		"all in the scan":    {1, 190, roomy, 14, 2047},
		"records too long":   {1, 191, roomy, 14 + 1024, 2047},
		"full buckets":       {1, 10, small, 14 + 2032 - 7, 2047},
		"garbage ends it":    {3, 10, roomy, 14 + 2032, 3072},
		"long values end it": {1, 200 * 3072, roomy, 0, 11},
	} {
		if test.valueLen > 1000 {
			test.limits.spilledRecordBytes, test.valueLen = 1, 3072
		}
		source, root := bankOf(test.blocks, test.valueLen)
		var pieces, whole bytes.Buffer
		walk(t, source, root, test.limits, &pieces)
		require.Equal(t, test.scanned, source.scanned.Load(), name)
		if test.gets > 0 {
			require.InDelta(t, test.gets, source.gets.Load(), 8, name)
		}
		walk(t, source, root, defaultLimits(), &whole)
		require.Equal(t, whole.Bytes(), pieces.Bytes(), name)
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(part []byte) (int, error) {
	f(part)
	return len(part), nil
}

func TestReadersStayOnlySoFarAheadOfASlowWriter(t *testing.T) {
	source, root := bankOf(1, 300)
	limits, isFirst := tiny, true
	limits.pieceKeys = 128
	walk(t, source, root, limits, writerFunc(func([]byte) {
		if !isFirst {
			return
		}
		isFirst = false
		// Each leaf is read by key and fills a part. A reader holds one beside those that wait.
		most := 14 + int64(limits.readers*(limits.partsAhead+1)+1)
		require.Eventually(t, func() bool { return source.gets.Load() >= most-int64(limits.readers) }, time.Minute, time.Millisecond)
		for i := 0; i < 1000; i++ {
			runtime.Gosched()
		}
		require.LessOrEqual(t, source.gets.Load(), most)
	}))
}

func TestHeightsAreReadOnlySoFarAheadOfTheCommits(t *testing.T) {
	var farthest atomic.Int64
	i := &importer{Options: Options{History: true}, dir: t.TempDir(), limits: tiny}
	i.source = commitWatcher{SourceOf(upgradedChain(dbm.NewMemDB()).db), func(height int64) {
		if i.progress.lastHeight.Load() > 0 {
			farthest.Store(max(farthest.Load(), height-i.progress.height.Load()))
		}
	}}
	must(i.run(context.Background()))
	require.EqualValues(t, tiny.readers, farthest.Load())
}

type commitWatcher struct {
	Source
	onCommit func(height int64)
}

func (w commitWatcher) Get(key []byte) ([]byte, error) {
	var height int64
	if _, err := fmt.Sscanf(string(key), "s/%d", &height); err == nil {
		w.onCommit(height)
	}
	return w.Source.Get(key)
}

func TestLimitsGrowWithTheCoresUpToACap(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	for cores, expected := range map[int][2]int{1: {1, 8}, 4: {4, 8}, 5: {4, 10}, 17: {4, 32}} {
		runtime.GOMAXPROCS(cores)
		require.Equal(t, expected, [2]int{defaultLimits().stores, defaultLimits().readers})
	}
}
