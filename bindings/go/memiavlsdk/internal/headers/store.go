package headers

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"
)

const (
	// By height: a confirmed header's hash, and the fields that queries use.
	confirmedPrefix = 'c'
	// By height: the hash of the highest header of each gap, as the header above names it.
	wantedPrefix = 'w'

	hashBytes = 32
	// So many headers are deleted at a time, between two looks at the chain.
	pruneBatch = 4096
)

var trustedHeaderKey, trustedValidatorsKey = []byte("trusted header"), []byte("trusted validators")

// store is never synced. A power cut loses only its newest writes, which are then fetched again.
type store struct {
	db  *leveldb.DB
	dir string
	// A copy of those keys, as an iterator would step over all that were deleted.
	wanted map[int64][]byte
}

func openStore(dir string) (s store, err error) {
	s = store{dir: dir, wanted: map[int64][]byte{}}
	if s.db, err = leveldb.OpenFile(dir, nil); err != nil {
		return s, s.explain(err)
	}
	wanted := s.db.NewIterator(util.BytesPrefix([]byte{wantedPrefix}), nil)
	for wanted.Next() {
		s.wanted[heightOf(wanted.Key())] = bytes.Clone(wanted.Value())
	}
	if wanted.Release(); wanted.Error() != nil {
		return s, s.explain(errors.Join(wanted.Error(), s.db.Close()))
	}
	return s, nil
}

func (s store) want(height int64, hash []byte, batch *leveldb.Batch) {
	s.wanted[height] = bytes.Clone(hash)
	batch.Put(keyOf(wantedPrefix, height), hash)
}

func (s store) unwant(height int64, batch *leveldb.Batch) {
	if s.wanted[height] != nil {
		delete(s.wanted, height)
		batch.Delete(keyOf(wantedPrefix, height))
	}
}

func keyOf(prefix byte, height int64) []byte {
	return binary.BigEndian.AppendUint64([]byte{prefix}, uint64(height))
}

func heightOf(key []byte) int64 { return int64(binary.BigEndian.Uint64(key[1:])) }

// get returns nil for a missing key.
func (s store) get(key []byte) ([]byte, error) {
	value, err := s.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	}
	return value, s.explain(err)
}

func (s store) explain(err error) error {
	if err == nil {
		return nil
	}
	return permanent{fmt.Errorf("the light client's headers in %s: %w", s.dir, err)}
}

func (s store) header(height int64) (header cmtproto.Header, err error) {
	record, err := s.get(keyOf(confirmedPrefix, height))
	if err != nil {
		return header, err
	} else if len(record) < hashBytes {
		return header, ErrUnknown
	}
	return header, s.explain(header.Unmarshal(record[hashBytes:]))
}

// has fails if another header is confirmed at that height.
func (s store) has(height int64, hash []byte) (bool, error) {
	record, err := s.get(keyOf(confirmedPrefix, height))
	if record != nil && !bytes.HasPrefix(record, hash) {
		return false, s.explain(fmt.Errorf("block %d is not %X, so the chain has forked or the trusted header is another chain's; "+
			"to trust a new header, delete that directory", height, hash))
	}
	return record != nil, err
}

// add saves a confirmed header, together with what is in batch.
func (s store) add(header *types.Header, batch *leveldb.Batch) error {
	hash, parent := header.Hash(), header.LastBlockID.Hash
	if _, err := s.has(header.Height, hash); err != nil {
		return err
	}
	// The first block has no parent.
	if len(parent) > 0 {
		if hasParent, err := s.has(header.Height-1, parent); err != nil {
			return err
		} else if !hasParent {
			s.want(header.Height-1, parent, batch)
		}
	}
	// These are the fields that baseapp gives a block.
	fields, err := (&cmtproto.Header{
		Height: header.Height, Time: header.Time, AppHash: header.AppHash,
		ProposerAddress: header.ProposerAddress, NextValidatorsHash: header.NextValidatorsHash,
	}).Marshal()
	if err != nil {
		return err
	}
	batch.Put(keyOf(confirmedPrefix, header.Height), append(hash, fields...))
	s.unwant(header.Height, batch)
	return s.explain(s.db.Write(batch, nil))
}

// trust saves the block that later ones are verified from. The one before it may be nil.
func (s store) trust(block, before *types.LightBlock) error {
	header, err := block.Header.ToProto().Marshal()
	if err != nil {
		return err
	}
	var batch leveldb.Batch
	batch.Put(trustedHeaderKey, header)
	if before == nil || !bytes.Equal(before.ValidatorsHash, block.ValidatorsHash) {
		validators, err := block.ValidatorSet.ToProto()
		if err != nil {
			return err
		}
		encoded, err := validators.Marshal()
		if err != nil {
			return err
		}
		batch.Put(trustedValidatorsKey, encoded)
	}
	return s.add(block.Header, &batch)
}

// trusted returns nil if there is none. The block lacks its commit, which is not needed again.
func (s store) trusted() (*types.LightBlock, error) {
	headerBytes, headerErr := s.get(trustedHeaderKey)
	validatorBytes, validatorsErr := s.get(trustedValidatorsKey)
	if err := errors.Join(headerErr, validatorsErr); err != nil || headerBytes == nil {
		return nil, err
	}
	var encodedHeader cmtproto.Header
	var encodedValidators cmtproto.ValidatorSet
	if err := errors.Join(encodedHeader.Unmarshal(headerBytes), encodedValidators.Unmarshal(validatorBytes)); err != nil {
		return nil, s.explain(err)
	}
	header, headerErr := types.HeaderFromProto(&encodedHeader)
	validators, validatorsErr := types.ValidatorSetFromProto(&encodedValidators)
	return &types.LightBlock{SignedHeader: &types.SignedHeader{Header: &header}, ValidatorSet: validators},
		s.explain(errors.Join(headerErr, validatorsErr))
}

// highestWanted returns height 0 if no header is missing from floor on.
func (s store) highestWanted(floor int64) (highest int64, hash []byte) {
	for height := range s.wanted {
		if height >= floor {
			highest = max(highest, height)
		}
	}
	return highest, s.wanted[highest]
}

// prune deletes some headers in [from, to), and returns where to go on. The highest stays wanted, so
// they can all be fetched again.
func (s store) prune(from, to int64) (int64, error) {
	old := s.db.NewIterator(&util.Range{Start: keyOf(confirmedPrefix, from), Limit: keyOf(confirmedPrefix, to)}, nil)
	defer old.Release()
	var batch leveldb.Batch
	for count := 0; old.Next(); count++ {
		height := heightOf(old.Key())
		if count == pruneBatch {
			to = height
			break
		}
		batch.Delete(old.Key())
		s.unwant(height-1, &batch)
		s.want(height, old.Value()[:hashBytes], &batch)
	}
	return to, s.explain(errors.Join(old.Error(), s.db.Write(&batch, nil)))
}
