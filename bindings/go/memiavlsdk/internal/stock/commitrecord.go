package stock

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/cometbft/cometbft/crypto/merkle"
	"github.com/cosmos/gogoproto/proto"
	gogotypes "github.com/cosmos/gogoproto/types"

	"memiavl/bindings/go/memiavl"
)

// commitRecord is the SDK's CommitInfo. That type has another import path in each generation of the store.
type commitRecord struct {
	Version int64                `protobuf:"varint,1,opt,name=version,proto3"`
	Stores  []*storeRecord       `protobuf:"bytes,2,rep,name=store_infos,proto3"`
	Time    *gogotypes.Timestamp `protobuf:"bytes,3,opt,name=timestamp,proto3"`
}

type storeRecord struct {
	Name []byte `protobuf:"bytes,1,opt,name=name,proto3"`
	ID   struct {
		Version int64  `protobuf:"varint,1,opt,name=version,proto3"`
		Hash    []byte `protobuf:"bytes,2,opt,name=hash,proto3"`
	} `protobuf:"bytes,2,opt,name=commit_id,proto3"`
}

func (r *commitRecord) Reset()         { *r = commitRecord{} }
func (r *commitRecord) String() string { return proto.CompactTextString(r) }
func (*commitRecord) ProtoMessage()    {}

// blockTime is zero if the record has none, as before Cosmos SDK 0.47 and after a rollback or a state sync.
func (r *commitRecord) blockTime() time.Time {
	if found, err := gogotypes.TimestampFromProto(r.Time); err == nil {
		return found
	}
	return time.Time{}
}

func appHashOf(stores []storeInfo) memiavl.Hash {
	roots := map[string][]byte{}
	for i := range stores {
		roots[stores[i].name] = stores[i].root[:]
	}
	return AppHash(roots)
}

// AppHash is the stock store's hash over the roots of its stores, by their names.
func AppHash(roots map[string][]byte) memiavl.Hash {
	var names []string
	for name := range roots {
		names = append(names, name)
	}
	slices.Sort(names)
	var leaves [][]byte
	for _, name := range names {
		root := sha256.Sum256(roots[name])
		leaves = append(leaves, appendField(appendField(nil, []byte(name)), root[:]))
	}
	return memiavl.Hash(merkle.HashFromByteSlices(leaves))
}
