//go:build go1.25

package multistore

import (
	"fmt"
	"slices"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/store/rootmulti"
	"cosmossdk.io/store/types"
	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

// Few enough keys that they are often set again and deleted, and are prefixes of each other.
func (w *twins) key() []byte {
	key := make([]byte, 1+w.random.IntN(4))
	for index := range key {
		key[index] = []byte{0, 1, 'a', 0xfe, 0xff}[w.random.IntN(5)]
	}
	if w.oneIn(8) {
		return append([]byte("a prefix that is longer than a probe/"), key...)
	}
	return key
}

func (w *twins) value() []byte {
	if w.oneIn(20) {
		return []byte{}
	}
	return fmt.Appendf(nil, "%0*d", w.random.IntN(90), w.random.IntN(3))
}

func (w *twins) anyStore() types.StoreKey {
	if w.oneIn(8) {
		return []types.StoreKey{transientKey, memoryKey}[w.random.IntN(2)]
	}
	return w.keys[w.random.IntN(len(w.keys))]
}

// operate reads and writes, on the roots themselves at depth 0 and on branches below that.
func (w *twins) operate(sides [2]types.MultiStore, depth int) {
	for range w.random.IntN(25) {
		store, key, value := w.anyStore(), w.key(), w.value()
		switch choice := w.random.IntN(20); {
		case choice < 9:
			sides[0].GetKVStore(store).Set(key, value)
			sides[1].GetKVStore(store).Set(key, value)
		case choice < 13:
			sides[0].GetKVStore(store).Delete(key)
			sides[1].GetKVStore(store).Delete(key)
		case choice < 17:
			w.read("read", sides, store)
		case choice < 19 && depth < 3:
			ours, stock := sides[0].CacheMultiStore(), sides[1].CacheMultiStore()
			w.operate([2]types.MultiStore{ours, stock}, depth+1)
			if !w.oneIn(4) {
				ours.Write()
				stock.Write()
			}
		case w.oneIn(2):
			w.same("working hash", func(root rootStore) any { return root.WorkingHash() })
		default:
			w.same("working root", func(root rootStore) any { return committerOf(root, store).WorkingHash() })
		}
	}
}

func (w *twins) read(what string, sides [2]types.MultiStore, store types.StoreKey) {
	key, limit := w.key(), []int{1, 10, 10_000}[w.random.IntN(3)]
	bounds := [][]byte{w.key(), w.key()}
	slices.SortFunc(bounds, slices.Compare)
	for index := range bounds {
		if w.oneIn(3) {
			bounds[index] = nil
		}
	}
	var seen [2][]any
	for side, root := range sides {
		kv := root.GetKVStore(store)
		seen[side] = []any{
			kv.GetStoreType(), kv.Get(key), kv.Has(key),
			pairsOf(kv.Iterator(bounds[0], bounds[1]), limit), pairsOf(kv.ReverseIterator(bounds[0], bounds[1]), limit),
		}
	}
	w.equal(what, seen[0], seen[1])
}

// readHistory asks about versions that exist, and about those just outside.
func (w *twins) readHistory() {
	latest := w.stock.LatestVersion()
	// Most reads would else get the view from when their version was the latest.
	if !w.oneIn(4) {
		w.ours.(*Store).engine.ForgetViews()
	}
	for range 8 {
		height := w.earliest - 1 + w.random.Int64N(latest-w.earliest+3)
		store := w.keys[w.random.IntN(len(w.keys))]
		ours, oursErr := w.ours.CacheMultiStoreWithVersion(height)
		// The stock store answers for some versions that it lacks: it takes an imported node for the
		// root of the version that it is stamped with, and a rollback leaves the commit records.
		if (w.restored && height < w.earliest) || (w.rolledBack && height > latest) {
			require.Error(w.t, oursErr)
			continue
		}
		stock, stockErr := w.stock.CacheMultiStoreWithVersion(height)
		w.equal("version is available", []any{height, oursErr == nil}, []any{height, stockErr == nil})
		if oursErr == nil && height >= w.since[store] {
			for range 3 {
				w.read("past read", [2]types.MultiStore{ours, stock}, store)
			}
		}
		if oursErr == nil {
			w.askAgain(height)
		}

		key := w.key()
		w.query(types.RequestQuery{Path: "/" + store.Name() + "/key", Data: key, Height: height})
		w.query(types.RequestQuery{Path: "/" + store.Name() + "/key", Data: key, Height: height, Prove: true})
	}
	name := w.keys[w.random.IntN(len(w.keys))].Name()
	w.query(types.RequestQuery{Path: "/" + name + "/key", Data: w.key()})
	w.query(types.RequestQuery{Path: "/" + name + "/key", Data: w.key(), Prove: true})
	wrongPaths := []string{"", name + "/key", "/none/key", "/" + name, "/" + name + "/keys", "/memory/key"}
	w.query(types.RequestQuery{Path: wrongPaths[w.random.IntN(len(wrongPaths))], Data: w.key()})
	w.query(types.RequestQuery{Path: "/" + name + "/key", Prove: w.oneIn(2)})
}

type answer struct {
	store    types.StoreKey
	request  types.RequestQuery
	response *types.ResponseQuery
}

// rememberAnswers asks what the stock store cannot answer later: it reads a subspace from its
// working state whatever the height, and no store that an upgrade has removed.
func (w *twins) rememberAnswers() {
	latest := w.stock.LatestVersion()
	w.answers[latest] = nil
	for _, store := range w.keys {
		for _, request := range []types.RequestQuery{
			{Path: "/subspace", Data: w.key()[:1], Height: latest},
			{Path: "/key", Data: w.key(), Height: latest, Prove: true},
		} {
			routed := request
			routed.Path = "/" + store.Name() + request.Path
			w.answers[latest] = append(w.answers[latest], answer{store, request, w.query(routed)})
		}
	}
}

func (w *twins) askAgain(height int64) {
	ours := w.ours.(*Store)
	for _, old := range w.answers[height] {
		what := "past proof"
		if !slices.Contains(w.keys, old.store) {
			what = "past answer of a removed store"
		} else if !old.request.Prove {
			what = "past subspace"
		}
		response, _ := ours.engine.QueryStore(old.store.Name(), old.request.Path, (*engine.Request)(&old.request))
		w.equal(what, []any{old.request, (*types.ResponseQuery)(response)}, []any{old.request, old.response})
	}
}

// query returns our answer.
func (w *twins) query(request types.RequestQuery) *types.ResponseQuery {
	// The stock store changes the request that it is given.
	forStock := request
	ours, oursErr := w.ours.Query(&request)
	stock, stockErr := w.stock.Query(&forStock)
	if request.Prove && stockErr == nil {
		kind := kindOfProof(stock)
		require.Equal(w.t, kind == "proof", w.verify(stock) == nil, "whether ICS-23 accepts a %s", kind)
		if stock.Height < w.stock.LatestVersion()-1 {
			kind = "old " + kind
		}
		w.done[kind]++
	}
	_, oursCode, _ := errorsmod.ABCIInfo(oursErr, false)
	_, stockCode, _ := errorsmod.ABCIInfo(stockErr, false)
	w.equal("query", []any{request, ours, oursCode}, []any{request, stock, stockCode})
	return ours
}

// kindOfProof tells apart the proofs that ICS-23 rejects from a plain "proof".
func kindOfProof(answer *types.ResponseQuery) string {
	proof := must(types.CommitmentOpDecoder(answer.ProofOps.Ops[0])).(types.CommitmentOp).Proof
	left, right := proof.GetNonexist().GetLeft(), proof.GetNonexist().GetRight()
	switch {
	case proof.GetExist() != nil && len(answer.Value) == 0:
		return "proof of an empty value"
	case proof.GetNonexist() != nil && left == nil && right == nil:
		return "proof in an empty store"
	case (left != nil && len(left.Value) == 0) || (right != nil && len(right.Value) == 0):
		return "proof next to an empty value"
	}
	return "proof"
}

func (w *twins) verify(answer *types.ResponseQuery) error {
	appHash := must(w.stock.(*rootmulti.Store).GetCommitInfo(answer.Height)).Hash()
	path := merkle.KeyPath{}.
		AppendKey(answer.ProofOps.Ops[1].Key, merkle.KeyEncodingHex).
		AppendKey(answer.Key, merkle.KeyEncodingHex).String()
	if answer.Value == nil {
		return rootmulti.DefaultProofRuntime().VerifyAbsence(answer.ProofOps, appHash, path)
	}
	return rootmulti.DefaultProofRuntime().VerifyValue(answer.ProofOps, appHash, path, answer.Value)
}
