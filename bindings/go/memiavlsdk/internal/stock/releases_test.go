package stock

import (
	"compress/gzip"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
	"github.com/stretchr/testify/require"
)

// written returns a database that testdata/generator has made, with what iavl gave at each commit, and
// the heights that iavl 1.2.9 can still read.
func written(name string) (c *chain, readable []int64) {
	var saved struct {
		Records [][2][]byte
		Heights []struct {
			Height     int64
			Roots      map[string][]byte
			Pairs      map[string]map[string]string
			IsReadable bool
		}
	}
	file := must(os.Open(filepath.Join("testdata", name+".json.gz")))
	defer file.Close()
	check(json.NewDecoder(must(gzip.NewReader(file))).Decode(&saved))
	c = &chain{db: dbm.NewMemDB(), hashes: map[int64][]byte{}, pairs: map[int64]map[string]map[string]string{}}
	for _, record := range saved.Records {
		check(c.db.Set(record[0], record[1]))
	}
	for _, at := range saved.Heights {
		var info types.CommitInfo
		for name, root := range at.Roots {
			info.StoreInfos = append(info.StoreInfos, types.StoreInfo{Name: name, CommitId: types.CommitID{Hash: root}})
		}
		if c.hashes[at.Height], c.pairs[at.Height] = info.Hash(), at.Pairs; at.IsReadable {
			readable = append(readable, at.Height)
		}
	}
	return c, readable
}

func TestDatabasesOfEveryReleaseLoseOnlyWhatIAVLCannotRead(t *testing.T) {
	type outcome struct {
		first    int64
		lost     []Heights
		warnings []string
	}
	const early = ": iavl 1.1.2 or older hashed its first block as version 1"
	addedEarly := outcome{1, []Heights{{4, 8}}, []string{`heights left out: 4 to 8; store "added"` + early}}
	beganEarly := outcome{104, nil, []string{`heights left out: 100 to 103; store "single"` + early}}
	// The others have all their heights, without a warning.
	expected := map[string]outcome{
		"0.19.6-pruned": {first: 6}, "0.20.1-pruned": {first: 6}, "1.0.0-pruned": {first: 6},
		"1.0.1-pruned": {first: 6}, "1.1.2-pruned": {first: 6}, "1.2.9-pruned": {first: 6},
		"through-all-pruned": {first: 8}, "0.20.1-to-1.0.0-pruned": {first: 7},
		"0.20.1-to-1.0.1":       {1, []Heights{{7, 9}}, []string{`heights left out: 7 to 9; store "bank": a hash in its tree is wrong`}},
		"0.20.1-initial-height": {first: 100}, "1.2.9-initial-height": {first: 100},
		"1.0.0-initial-height": beganEarly, "1.1.2-initial-height": beganEarly,
		"1.0.0-added-store": addedEarly, "1.1.2-added-store": addedEarly,
		"keep-every": {8, []Heights{{9, 11}, {13, 15}, {17, 18}}, []string{
			"heights left out: 4 to 7; the source keeps more single heights than an import takes",
			`heights left out: 9 to 11, 13 to 15, 17 to 18; store "bank": its root is missing`,
		}},
	}
	files := must(filepath.Glob("testdata/*.json.gz"))
	require.Len(t, files, 30)
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".json.gz")
		if name == "early-hash-at-latest" {
			continue
		}
		t.Run(name, func(t *testing.T) {
			c, readable := written(name)
			want, dir, latest := expected[name], t.TempDir(), t.TempDir()
			want.first = max(want.first, 1)
			result := must(run(SourceOf(c.db), dir, Options{History: true}))
			requireWarnings(t, result, want.warnings...)
			require.ElementsMatch(t, want.lost, result.LostHeights)
			c.requireImported(t, dir, want.first, want.lost...)
			for _, height := range readable {
				isLost := slices.ContainsFunc(want.lost, func(h Heights) bool { return h.First <= height && height <= h.Last })
				// Height 4 is beyond the cap.
				require.Equal(t, name == "keep-every" && height == 4, isLost || height < want.first, "height %d", height)
			}
			// A second run changes nothing, and warns again.
			again := must(run(SourceOf(c.db), dir, Options{History: true}))
			require.Equal(t, result.LostHeights, again.LostHeights)
			require.Len(t, again.Warnings, len(result.Warnings))

			must(run(SourceOf(c.db), latest, Options{}))
			c.requireImported(t, latest, c.latest())
		})
	}
}

func TestEarlyHashAtTheLatestHeightSaysWhatToDoAndKeepsTheHeightsBefore(t *testing.T) {
	c, _ := written("early-hash-at-latest")
	dir := t.TempDir()
	for _, options := range []Options{{}, {History: true, From: 5}, {History: true}, {}} {
		_, err := run(SourceOf(c.db), dir, options)
		require.ErrorContains(t, err, `store "added" at height 8: iavl 1.1.2 or older hashed its first block as version 1`)
		require.ErrorContains(t, err, "until every key of that store has been written again")
	}
	c.requireHeights(t, dir, 1, 3)
}

func TestRootIsSearchedOnlyAmongSoManyNodesOfItsVersion(t *testing.T) {
	// iavl 1.0.0 refers to the root of version 1 for a subtree of that version.
	c, _ := written("1.0.0")
	store, _ := must(readCommit(SourceOf(c.db), 10)).store("shrinking")
	tree, wanted := newTree(SourceOf(c.db), store.name), node{}
	check(tree.root(&wanted, store))
	var record []byte
	for _, key := range keysOf(c.db, string(tree.keyOf(nodeID{version: 1})[:len(tree.prefix)+9])) {
		var n node
		if id, _ := parseNodeKey(key[len(tree.prefix):]); n.decode(id, must(c.db.Get(key))) && n.claimedHash() == store.root {
			record = must(c.db.Get(key))
		}
	}
	for nonce := uint32(1); nonce <= searchedForRoot; nonce++ {
		check(c.db.Set(tree.keyOf(nodeID{version: 1, nonce: nonce}), []byte{0, 2, 1, 'k', 1, 'v'}))
	}
	check(c.db.Set(tree.keyOf(nodeID{version: 1, nonce: searchedForRoot + 1}), record))
	require.ErrorContains(t, tree.root(&node{}, store), "its root is not the one in the commit info")
	check(c.db.Delete(tree.keyOf(nodeID{version: 1, nonce: 2})))
	require.NoError(t, tree.root(&node{}, store))
}
