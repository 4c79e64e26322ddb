package main

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"cosmossdk.io/store/types"
)

const (
	readVersions  = 200
	proofVersions = 20
	// Untimed questions at each timed version, to compare more answers.
	extraQuestions = 20
)

type question struct {
	sampledKey
	version int64
}

type reader struct {
	store types.CommitMultiStore
	keys  map[string]types.StoreKey
}

func newReader(store types.CommitMultiStore, from source) reader {
	r := reader{store, map[string]types.StoreKey{}}
	for _, key := range from.storeKeys() {
		r.keys[key.Name()] = key
	}
	return r
}

func (r reader) storeFor(q question) types.KVStore {
	return must(r.store.CacheMultiStoreWithVersion(q.version)).GetKVStore(r.keys[q.store])
}

func (r reader) get(q question) [][]byte {
	if value := r.storeFor(q).Get(q.key); value != nil {
		return [][]byte{value}
	}
	return nil
}

func (r reader) scan(q question) (answer [][]byte) {
	pairs := r.storeFor(q).Iterator(q.key, nil)
	defer pairs.Close()
	for ; len(answer) < 2*seekPairs && pairs.Valid(); pairs.Next() {
		answer = append(answer, pairs.Key(), pairs.Value())
	}
	return answer
}

func (r reader) prove(q question) [][]byte {
	request := &types.RequestQuery{Path: "/" + q.store + "/key", Data: q.key, Height: q.version, Prove: true}
	response := must(r.store.(types.Queryable).Query(request))
	return [][]byte{response.Value, must(response.ProofOps.Marshal())}
}

type oldReads struct {
	name        string
	ours, stock []time.Duration
}

// compareOldReads panics at an answer that differs, and tells how many it has compared.
func compareOldReads(ours, stock opener, from source, work survey) (reads []oldReads, compared int) {
	random := rand.New(rand.NewPCG(3, 3))
	for _, kind := range []struct {
		name     string
		versions int
		pick     func(*rand.Rand, int64) question
		ask      func(reader, question) [][]byte
	}{
		{"get", readVersions, work.anyKey, reader.get},
		{fmt.Sprintf("scan of %d pairs", seekPairs), readVersions, work.anyKey, reader.scan},
		{"query with a proof", proofVersions, work.provableKey, reader.prove},
	} {
		var timed, extra []question
		for _, index := range random.Perm(int(work.versions - 1))[:min(kind.versions, int(work.versions-1))] {
			version := int64(index + 1)
			timed = append(timed, kind.pick(random, version))
			for range extraQuestions {
				extra = append(extra, kind.pick(random, version))
			}
		}
		questions := slices.Concat(timed, extra)
		// Each kind opens the store anew, so that no version has been asked for before.
		askAll := func(open opener) (times []time.Duration, answers [][][]byte) {
			store, closer := open(from)
			r := newReader(store, from)
			runtime.GC()
			for _, q := range questions {
				started := time.Now()
				answer := kind.ask(r, q)
				times, answers = append(times, time.Since(started)), append(answers, answer)
			}
			check(closer.Close())
			return times[:len(timed)], answers
		}
		ourTimes, ourAnswers := askAll(ours)
		stockTimes, stockAnswers := askAll(stock)
		for index, q := range questions {
			if !slices.EqualFunc(ourAnswers[index], stockAnswers[index], bytes.Equal) {
				panic(fmt.Sprintf("%s, key %x of %s at version %d: memiavl answers %x, and the stock store %x",
					kind.name, q.key, q.store, q.version, ourAnswers[index], stockAnswers[index]))
			}
		}
		compared += len(questions)
		reads = append(reads, oldReads{fmt.Sprintf("first %s at %d versions", kind.name, len(timed)), ourTimes, stockTimes})
	}
	return reads, compared
}
