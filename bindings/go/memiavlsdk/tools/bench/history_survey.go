package main

import (
	"crypto/sha256"
	"fmt"
	"hash"
	"math/rand/v2"
	"slices"

	"cosmossdk.io/store/types"
)

const sampledKeys = 20_000

// survey is what a pass over a workload, without a store, tells of it.
type survey struct {
	versions int64
	// Covers every change, so that a kept database is never taken for that of another workload.
	digest string
	// Uniform over the keys that are ever written.
	sample []sampledKey
}

type sampledKey struct {
	store        string
	key          []byte
	firstWritten int64
	// Whether the key is ever deleted or given an empty value.
	emptied bool
}

// surveyOf leaves the source at the block after the last one of the history.
func surveyOf(from source) survey {
	s := &surveyor{changes: sha256.New(), seen: map[[sha256.Size]byte]bool{}, random: rand.New(rand.NewPCG(2, 2))}
	for s.versions <= int64(*blocks) && from.blocksLeft() > 0 {
		s.versions++
		from.writeNext(s)
	}
	for index, sampled := range s.sample {
		s.sample[index].emptied = s.seen[keyID(sampled.store, sampled.key)]
	}
	s.digest = fmt.Sprintf("%x", s.changes.Sum(nil))
	return s.survey
}

func keyID(store string, key []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%q%s", store, key))
}

// surveyor has only those methods of a branch that a source calls.
type surveyor struct {
	types.MultiStore
	survey
	changes hash.Hash
	// Every key so far, and whether it has been emptied.
	seen   map[[sha256.Size]byte]bool
	random *rand.Rand
}

func (s *surveyor) GetKVStore(key types.StoreKey) types.KVStore {
	return surveyedStore{surveyor: s, name: key.Name()}
}

type surveyedStore struct {
	types.KVStore
	surveyor *surveyor
	name     string
}

func (kv surveyedStore) Delete(key []byte) { kv.Set(key, nil) }

func (kv surveyedStore) Set(key, value []byte) {
	s := kv.surveyor
	id := keyID(kv.name, key)
	fmt.Fprintf(s.changes, "%d %s %t %d %s", s.versions, id[:], value == nil, len(value), value)
	emptied, seen := s.seen[id]
	if s.seen[id] = emptied || len(value) == 0; seen {
		return
	}
	if sampled := (sampledKey{store: kv.name, key: key, firstWritten: s.versions}); len(s.sample) < sampledKeys {
		s.sample = append(s.sample, sampled)
	} else if slot := s.random.IntN(len(s.seen)); slot < sampledKeys {
		s.sample[slot] = sampled
	}
}

func (s survey) anyKey(random *rand.Rand, version int64) question {
	return question{s.sample[random.IntN(len(s.sample))], version}
}

// provableKey looks for a key that has a value at that version. ICS-23 cannot prove an empty
// value, nor an absence next to one or in an empty store.
func (s survey) provableKey(random *rand.Rand, version int64) (q question) {
	for range len(s.sample) {
		if q = s.anyKey(random, version); q.firstWritten <= version && !q.emptied {
			break
		}
	}
	return q
}

// absentKey is right after a provable one, so its store is not empty.
func (s survey) absentKey(random *rand.Rand, version int64) question {
	q := s.provableKey(random, version)
	q.key = slices.Concat(q.key, []byte("\x00absent"))
	return q
}
