package stock

import (
	"crypto/sha256"
	"math/bits"
	"slices"
	"strings"
	"time"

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

// appHashOf is the root of CometBFT's Merkle tree over the stores, by name.
func appHashOf(stores []storeInfo) memiavl.Hash {
	sorted := slices.Clone(stores)
	slices.SortFunc(sorted, func(a, b storeInfo) int { return strings.Compare(a.name, b.name) })
	return merkleRoot(sorted)
}

func merkleRoot(stores []storeInfo) memiavl.Hash {
	switch len(stores) {
	case 0:
		return emptyRoot
	case 1:
		root := sha256.Sum256(stores[0].root[:])
		return sha256.Sum256(appendField(appendField([]byte{0}, []byte(stores[0].name)), root[:]))
	}
	split := 1 << (bits.Len(uint(len(stores)-1)) - 1)
	left, right := merkleRoot(stores[:split]), merkleRoot(stores[split:])
	return sha256.Sum256(append(append([]byte{1}, left[:]...), right[:]...))
}
