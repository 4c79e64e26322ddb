package multistore

import (
	"errors"
	"strings"

	errorsmod "cosmossdk.io/errors"
	"cosmossdk.io/store/types"
	"github.com/cometbft/cometbft/proto/tendermint/crypto"
	"google.golang.org/protobuf/encoding/protowire"

	"memiavl/bindings/go/memiavl"
)

// Clients of the stock store look for this in the log of an answer without an error.
const versionDoesNotExist = "version does not exist"

// Query answers /STORE/key, with a proof up to the app hash if asked, and /STORE/subspace.
//
// Height 0 means the version before the latest, whose app hash is in a header already.
func (s *Store) Query(request *types.RequestQuery) (*types.ResponseQuery, error) {
	path, isAbsolute := strings.CutPrefix(request.Path, "/")
	if !isAbsolute {
		return refuse(types.ErrUnknownRequest, "invalid path: %s", request.Path)
	}
	name, _, _ := strings.Cut(path, "/")
	state := s.loaded.Load()
	store := state.stores[state.keys[name]]
	if store == nil || store.GetStoreType() != types.StoreTypeIAVL {
		return refuse(types.ErrUnknownRequest, "no such store: %s", name)
	}
	return s.deadline.ask(func(request *types.RequestQuery) (*types.ResponseQuery, error) {
		return s.queryStore(name, path[len(name):], request)
	}, request, state.last.Version)
}

func refuse(code error, format string, arguments ...any) (*types.ResponseQuery, error) {
	return &types.ResponseQuery{}, errorsmod.Wrapf(code, format, arguments...)
}

func (s *Store) queryStore(name, path string, request *types.RequestQuery) (*types.ResponseQuery, error) {
	defer s.metrics.MeasureSince("store", "iavl", "query")
	prove := request.Prove && path == "/key"
	switch {
	case len(request.Data) == 0 && prove:
		return refuse(types.ErrInvalidRequest, "an empty key cannot be proved")
	case len(request.Data) == 0:
		return refuse(types.ErrTxDecode, "query cannot be zero length")
	case path != "/key" && path != "/subspace":
		return refuse(types.ErrUnknownRequest, "unexpected query path: %v", path)
	}

	state := s.loaded.Load()
	response := &types.ResponseQuery{Key: request.Data, Height: request.Height}
	if request.Height == 0 {
		response.Height = int64(state.last.Version)
		if _, err := s.viewWithStore(state, response.Height-1, name); err == nil {
			response.Height--
		}
	}
	view, err := s.viewWithStore(state, response.Height, name)
	isMissing := errors.Is(err, memiavl.ErrVersionUnavailable) || errors.Is(err, memiavl.ErrUnknownStore)
	switch {
	case isMissing && !prove:
		response.Log = versionDoesNotExist
		return response, nil
	case err == nil && path == "/subspace":
		response.Value, err = encodePairs(view, name, request.Data)
	case err == nil:
		response.Value, err = view.Get(name, request.Data)
	}
	if err == nil && prove {
		response.ProofOps, err = proofOps(view, name, request.Data)
	}
	switch {
	case isMissing:
		return refuse(types.ErrInvalidRequest, "%v", err)
	case err != nil:
		return refuse(types.ErrLogic, "%v", err)
	}
	return response, nil
}

func (s *Store) viewWithStore(state *loaded, height int64, name string) (*memiavl.View, error) {
	view, err := s.viewAt(state, height)
	if err == nil {
		_, err = view.RootHash(name)
	}
	return view, err
}

// proofOps also gives the proofs that ICS-23 rejects. The stock store does, and clients read the value.
func proofOps(view *memiavl.View, name string, key []byte) (*crypto.ProofOps, error) {
	proof, err := view.ProveUnchecked(name, key)
	return &crypto.ProofOps{Ops: []crypto.ProofOp{
		{Type: types.ProofOpIAVLCommitment, Key: key, Data: proof.KeyProof},
		{Type: types.ProofOpSimpleMerkleCommitment, Key: []byte(name), Data: proof.StoreProof},
	}}, err
}

// encodePairs writes the SDK's kv.Pairs message, whose Go type is internal to it.
func encodePairs(view *memiavl.View, name string, prefix []byte) ([]byte, error) {
	pairs, err := view.Iterator(name, memiavl.Range{Start: prefix, End: types.PrefixEndBytes(prefix)})
	if err != nil {
		return nil, err
	}
	defer pairs.Close()
	encoded, pair := []byte{}, []byte{}
	for pairs.Next() {
		pair = appendField(appendField(pair[:0], 1, pairs.Key()), 2, pairs.Value())
		encoded = appendField(encoded, 1, pair)
	}
	return encoded, pairs.Err()
}

func appendField(message []byte, number protowire.Number, content []byte) []byte {
	if len(content) == 0 {
		return message
	}
	return protowire.AppendBytes(protowire.AppendTag(message, number, protowire.BytesType), content)
}
