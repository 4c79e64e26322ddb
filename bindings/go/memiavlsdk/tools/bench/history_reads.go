package main

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"time"

	"cosmossdk.io/store/types"
)

const (
	readVersions = 200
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

// readKind is one row of the table.
type readKind struct {
	name     string
	versions int
	pick     func(*rand.Rand, int64) question
	ask      func(reader, question) [][]byte
	// Whether each question finds the store just opened, and its files out of the page cache.
	isCold bool
}

// askAll opens the store anew, so that no version has been asked for before.
func (kind readKind) askAll(of archive, from source, questions []question) (times []time.Duration, answers [][][]byte) {
	perOpening := len(questions)
	if kind.isCold {
		perOpening = 1
	}
	for batch := range slices.Chunk(questions, perOpening) {
		store, closer := of.open(from)
		r := newReader(store, from)
		if kind.isCold {
			eachFile(of.path(), dropFromPageCache)
		} else {
			// A kept database may have left the cache since it was built.
			eachFile(of.path(), func(file *os.File) { must(io.Copy(io.Discard, file)) })
		}
		runtime.GC()
		for _, q := range batch {
			started := time.Now()
			answer := kind.ask(r, q)
			times, answers = append(times, time.Since(started)), append(answers, answer)
		}
		check(closer.Close())
	}
	return times, answers
}

// compareOldReads panics at an answer that differs, and tells how many it has compared.
func compareOldReads(ours, stock archive, from source, work survey) (reads []oldReads, compared int) {
	for row, kind := range []readKind{
		{"get", readVersions, work.anyKey, reader.get, false},
		{fmt.Sprintf("scan of %d pairs", seekPairs), readVersions, work.anyKey, reader.scan, false},
		{"proof of presence", *proofs, work.provableKey, reader.prove, false},
		{"proof of absence", *proofs, work.absentKey, reader.prove, false},
		{"cold proof of presence", *coldProofs, work.provableKey, reader.prove, true},
		{"cold proof of absence", *coldProofs, work.absentKey, reader.prove, true},
	} {
		if kind.versions == 0 {
			continue
		}
		// Leaving a row out does not change the questions of the others.
		random := rand.New(rand.NewPCG(3, uint64(3+row)))
		var timed, extra []question
		for _, index := range random.Perm(int(work.versions - 1))[:min(kind.versions, int(work.versions-1))] {
			version := int64(index + 1)
			timed = append(timed, kind.pick(random, version))
			for more := 0; more < extraQuestions && !kind.isCold; more++ {
				extra = append(extra, kind.pick(random, version))
			}
		}
		questions := slices.Concat(timed, extra)
		ourTimes, ourAnswers := kind.askAll(ours, from, questions)
		stockTimes, stockAnswers := kind.askAll(stock, from, questions)
		for index, q := range questions {
			if !slices.EqualFunc(ourAnswers[index], stockAnswers[index], bytes.Equal) {
				panic(fmt.Sprintf("%s, key %x of %s at version %d: memiavl answers %x, and the stock store %x",
					kind.name, q.key, q.store, q.version, ourAnswers[index], stockAnswers[index]))
			}
		}
		compared += len(questions)
		name := fmt.Sprintf("first %s at %d versions", kind.name, len(timed))
		reads = append(reads, oldReads{name, ourTimes[:len(timed)], stockTimes[:len(timed)]})
	}
	return reads, compared
}
