package engine

import (
	"errors"
	"fmt"
	"strings"

	errorsmod "cosmossdk.io/errors"
	"github.com/cometbft/cometbft/proto/tendermint/crypto"
	"github.com/syndtr/goleveldb/leveldb/util"
	"google.golang.org/protobuf/encoding/protowire"

	"memiavl/bindings/go/memiavl"
)

// Clients of the stock store look for this in the log of an answer without an error.
const versionDoesNotExist = "version does not exist"

// code is that of an error in the codespace "store". The SDK's store module registers them, and a
// second registration would panic.
type code uint32

const (
	txDecode code = 3 + iota
	unknownRequest
	logic
	conflict
	invalidRequest
)

func (c code) errorf(format string, arguments ...any) error {
	return errorsmod.ABCIError("store", uint32(c), fmt.Sprintf(format, arguments...))
}

// Request is the SDK's RequestQuery.
type Request struct {
	Data   []byte
	Path   string
	Height int64
	Prove  bool
}

// Response is the SDK's ResponseQuery.
type Response struct {
	Code      uint32
	Log       string
	Info      string
	Index     int64
	Key       []byte
	Value     []byte
	ProofOps  *crypto.ProofOps
	Height    int64
	Codespace string
}

// Query answers /STORE/key, with a proof up to the app hash if asked, and /STORE/subspace.
//
// Height 0 means the version before the latest, whose app hash is in a header already.
func (e *Engine) Query(request *Request) (*Response, error) {
	path, isAbsolute := strings.CutPrefix(request.Path, "/")
	if !isAbsolute {
		return refuse(unknownRequest, "invalid path: %s", request.Path)
	}
	name, _, _ := strings.Cut(path, "/")
	state := e.loaded.Load()
	if state.stores[name].Kind != IAVL {
		return refuse(unknownRequest, "no such store: %s", name)
	}
	if e.deadline.isOld(request.Height, state.last.Version) {
		defer e.slow.note(storeQueryWarning(e.deadline.timeout), request.Height, e.slow.now())
	}
	return e.deadline.ask(func(request *Request) (*Response, error) {
		return e.QueryStore(name, path[len(name):], request)
	}, request, state.last.Version)
}

func refuse(code code, format string, arguments ...any) (*Response, error) {
	return &Response{}, code.errorf(format, arguments...)
}

// QueryStore also answers for a store that is no longer mounted.
func (e *Engine) QueryStore(name, path string, request *Request) (*Response, error) {
	defer e.stopwatch.MeasureSince("store", "iavl", "query")
	prove := request.Prove && path == "/key"
	switch {
	case len(request.Data) == 0 && prove:
		return refuse(invalidRequest, "an empty key cannot be proved")
	case len(request.Data) == 0:
		return refuse(txDecode, "query cannot be zero length")
	case path != "/key" && path != "/subspace":
		return refuse(unknownRequest, "unexpected query path: %v", path)
	}

	state := e.loaded.Load()
	response := &Response{Key: request.Data, Height: request.Height}
	if request.Height == 0 {
		response.Height = int64(state.last.Version)
		if _, err := e.viewWithStore(state, response.Height-1, name); err == nil {
			response.Height--
		}
	}
	view, err := e.viewWithStore(state, response.Height, name)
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
		return refuse(invalidRequest, "%v", err)
	case err != nil:
		return refuse(logic, "%v", err)
	}
	return response, nil
}

func (e *Engine) viewWithStore(state *loaded, height int64, name string) (*memiavl.View, error) {
	view, err := e.viewAt(state, height)
	if err == nil {
		_, err = view.RootHash(name)
	}
	return view, err
}

// proofOps also gives the proofs that ICS-23 rejects. The stock store does, and clients read the value.
func proofOps(view *memiavl.View, name string, key []byte) (*crypto.ProofOps, error) {
	proof, err := view.ProveUnchecked(name, key)
	return &crypto.ProofOps{Ops: []crypto.ProofOp{
		{Type: "ics23:iavl", Key: key, Data: proof.KeyProof},
		{Type: "ics23:simple", Key: []byte(name), Data: proof.StoreProof},
	}}, err
}

// encodePairs writes the SDK's kv.Pairs message, whose Go type is internal to it.
func encodePairs(view *memiavl.View, name string, prefix []byte) ([]byte, error) {
	pairs, err := view.Iterator(name, memiavl.Range{Start: prefix, End: util.BytesPrefix(prefix).Limit})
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
