//go:build go1.25

package multistore

import (
	"runtime"

	"cosmossdk.io/store/types"
)

const (
	tallStoreKeys       = 500
	tallProofsPerHeight = 2
	// A proof is deep if a path in it has more branches than this.
	shallowLevels = 7
	// How many old heights are proved after each restart, upgrade and rollback.
	heightsProved = 4
)

// tallKey lies among the other keys.
func (w *twins) tallKey() []byte { return append(w.key(), 'b'+byte(w.random.IntN(8))) }

// changeTallStore gives the store a new root in every block.
func (w *twins) changeTallStore() {
	if !w.tall {
		return
	}
	sets := 4
	if w.stock.LatestVersion() == 0 {
		sets = tallStoreKeys
	}
	ours, stock := w.ours.GetKVStore(w.keys[0]), w.stock.GetKVStore(w.keys[0])
	for range sets {
		key, value := w.tallKey(), w.value()
		ours.Set(key, value)
		stock.Set(key, value)
	}
	for range 3 {
		key := w.presentKey()
		ours.Delete(key)
		stock.Delete(key)
	}
}

// presentKey is one of the tall store's.
func (w *twins) presentKey() []byte {
	for {
		if key := w.tallKey(); w.ours.GetStore(w.keys[0]).(types.KVStore).Has(key) {
			return key
		}
	}
}

// rememberTallProofs adds one of presence and one of absence to the answers of the latest version.
func (w *twins) rememberTallProofs() {
	if !w.tall {
		return
	}
	latest, store := w.stock.LatestVersion(), w.keys[0]
	for _, key := range [tallProofsPerHeight][]byte{w.presentKey(), append(w.tallKey(), "absent"...)} {
		response := w.query(types.RequestQuery{Path: "/" + store.Name() + "/key", Data: key, Height: latest, Prove: true})
		request := types.RequestQuery{Path: "/key", Data: key, Height: latest, Prove: true}
		w.answers[latest] = append(w.answers[latest], answer{store, request, response})
	}
}

// proveOldHeights asks again at heights that are not in memory, before the next block.
func (w *twins) proveOldHeights(after string) {
	old := w.stock.LatestVersion() - int64(eagerSettings()["recent-versions"].(int)) - w.earliest
	for range min(heightsProved, old) {
		height := w.earliest + w.random.Int64N(old)
		w.ours.(*Store).engine.ForgetViews()
		w.expectSources(height)
		// Held, so that the height is opened once.
		past := must(w.ours.(*Store).engine.Past(height))
		w.askAgain(height)
		runtime.KeepAlive(past)
		for _, asked := range w.answers[height] {
			if kind, isDeep := depthOf(asked.response); isDeep {
				w.done["deep old proof of "+kind]++
				w.done["deep old proof after "+after]++
				if w.tall && asked.store == w.answers[height][0].store && asked.store != w.keys[0] {
					w.done["deep old proof of a renamed store"]++
				}
			}
		}
	}
}

func depthOf(answer *types.ResponseQuery) (kind string, isDeep bool) {
	if answer.ProofOps == nil {
		return "", false
	}
	proof := must(types.CommitmentOpDecoder(answer.ProofOps.Ops[0])).(types.CommitmentOp).Proof
	if absence := proof.GetNonexist(); absence != nil {
		return "absence", max(len(absence.GetLeft().GetPath()), len(absence.GetRight().GetPath())) > shallowLevels
	}
	return "presence", len(proof.GetExist().GetPath()) > shallowLevels
}
