package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"cosmossdk.io/log"
	"cosmossdk.io/store/metrics"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	dbm "github.com/cosmos/cosmos-db"
)

type change struct {
	Key    hexBytes  `json:"key"`
	Value  *hexBytes `json:"value,omitempty"`
	Delete bool      `json:"delete,omitempty"`
}

type upgrade struct {
	Name   string `json:"name"`
	Delete bool   `json:"delete,omitempty"`
}

// block is a line for `memiavl apply`, which refuses it unless it gets the same hashes.
type block struct {
	Version  int64               `json:"version"`
	Upgrades []upgrade           `json:"upgrades,omitempty"`
	Changes  map[string][]change `json:"changes"`
	Roots    map[string]hexBytes `json:"roots"`
	AppHash  hexBytes            `json:"app_hash"`
}

// chain is the SDK's multistore, and a record of the blocks that it has committed.
type chain struct {
	*rootmulti.Store
	t      *testing.T
	random *rand.Rand
	db     dbm.DB
	keys   map[string]*types.KVStoreKey
	// written holds each key that was ever set in a store, removed or not.
	written map[string][][]byte
	// emptyValues lets blocks write values that ICS-23 cannot prove.
	emptyValues bool
	next        block
	lines       []byte
}

func newChain(t *testing.T, random *rand.Rand, stores ...string) *chain {
	c := &chain{t: t, random: random, db: dbm.NewMemDB(), written: map[string][][]byte{}}
	c.keys, c.next.Changes = map[string]*types.KVStoreKey{}, map[string][]change{}
	c.upgrade(stores, nil)
	return c
}

func (c *chain) names() []string {
	return slices.Sorted(maps.Keys(c.keys))
}

// upgrade reopens the multistore, as a node does, with stores added and deleted.
func (c *chain) upgrade(added, deleted []string) {
	for _, name := range added {
		c.keys[name] = types.NewKVStoreKey(name)
		c.next.Upgrades = append(c.next.Upgrades, upgrade{Name: name})
	}
	isGenesis := c.Store == nil
	c.Store = rootmulti.NewStore(c.db, log.NewNopLogger(), metrics.NewNoOpMetrics())
	c.SetIAVLDisableFastNode(true)
	// A store that prunes in the background keeps a goroutine for ever.
	c.SetIAVLSyncPruning(true)
	for _, key := range c.keys {
		c.MountStoreWithDB(key, types.StoreTypeIAVL, nil)
	}
	if isGenesis {
		check(c.t, c.LoadLatestVersion())
		return
	}
	check(c.t, c.LoadLatestVersionAndUpgrade(&types.StoreUpgrades{Added: added, Deleted: deleted}))
	for _, name := range deleted {
		delete(c.keys, name)
		c.next.Upgrades = append(c.next.Upgrades, upgrade{Name: name, Delete: true})
	}
}

func (c *chain) set(store string, key []byte, value hexBytes) {
	c.GetKVStore(c.keys[store]).Set(key, value)
	c.written[store] = append(c.written[store], key)
	c.next.Changes[store] = append(c.next.Changes[store], change{Key: key, Value: &value})
}

func (c *chain) remove(store string, key []byte) {
	c.GetKVStore(c.keys[store]).Delete(key)
	c.next.Changes[store] = append(c.next.Changes[store], change{Key: key, Delete: true})
}

func (c *chain) commit() {
	id := c.Commit()
	c.next.Version, c.next.AppHash, c.next.Roots = id.Version, id.Hash, map[string]hexBytes{}
	for name, key := range c.keys {
		c.next.Roots[name] = c.GetCommitKVStore(key).LastCommitID().Hash
	}
	line, err := json.Marshal(c.next)
	check(c.t, err)
	c.lines = append(append(c.lines, line...), '\n')
	c.next = block{Changes: map[string][]change{}}
}

func (c *chain) bytes(length int) []byte {
	bytes := make([]byte, length)
	for i := range bytes {
		bytes[i] = byte(c.random.Uint32())
	}
	return bytes
}

// someKey is a key that was written before, or one of several shapes.
func (c *chain) someKey(store string) []byte {
	written := c.written[store]
	switch shape := c.random.IntN(8); {
	case shape < 4 && len(written) > 0:
		return written[c.random.IntN(len(written))]
	case shape == 4:
		return fmt.Appendf(nil, "commitments/ports/transfer/sequences/%08d", len(written))
	case shape == 5:
		return c.bytes(1)
	default:
		return c.bytes(1 + c.random.IntN(150))
	}
}

// grow commits blocks of random changes in no key order. Some stores sit a block out.
func (c *chain) grow(blocks int, stores ...string) {
	for range blocks {
		removals := c.random.IntN(7)
		for _, store := range stores {
			for range []int{0, 1, 5, 40, 400}[c.random.IntN(5)] {
				key := c.someKey(store)
				switch kind := c.random.IntN(10); {
				case kind < removals:
					c.remove(store, key)
				case kind == 9 && c.emptyValues:
					c.set(store, key, []byte{})
				default:
					c.set(store, key, c.bytes(1+c.random.IntN(130)))
				}
			}
		}
		c.commit()
	}
}

// applyTo hands memiavl the blocks since the last call, with frequent snapshots of both kinds.
func (c *chain) applyTo(db string, flags ...string) {
	c.t.Helper()
	args := []string{"apply", db, "-", "--no-sync", "--full-interval=23", "--incremental-interval=5"}
	applied := memiavl[report](c.t, c.lines, append(args, flags...)...)
	requireEqual(c.t, "memiavl's app hash", applied.AppHash, c.LastCommitID().Hash)
	c.lines = nil
}
