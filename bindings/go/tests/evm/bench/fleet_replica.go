package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"
)

// replicaPair has two replicas, because the queries that time the one would add to the CPU of the other.
type replicaPair struct {
	title       string
	asked, idle *replica
	idleCPU     time.Duration
}

// replica measures how long a block takes to reach a replica, and what it costs there.
func (f *fleet) replica() func() {
	o := f.options
	o.blocks = f.liveBlocks
	in := must(prepareInputs(o, f.keep, f.progress))
	template := f.validatorHome(in)
	return func() {
		execution := must(takeTurn(in, ours, f.path("turn"), f.path("cpu.pprof"))).CPU.Process
		m := f.startMirror()
		defer m.stop()
		check(copyState(template, f.path("node")))
		node := f.startValidator(f.path("node"))
		defer node.stop()
		// The first block after a start has an old time, which a light client may not trust.
		node.nextCommit()
		trusted := must(node.rpc.Header(f.ctx, new(node.nextCommit().height))).Header

		command := m.backup(f.path("node"), "evm", "--follow")
		command.Stdout = io.Discard
		publisher := start(command)
		defer publisher.stop()
		f.await("the mirror has a head", func() bool { _, err := os.Stat(f.path("s3/bucket/evm/head")); return err == nil })

		ctx, cancel := context.WithCancel(f.ctx)
		defer cancel()
		trust := []any{"--trust-rpc", node.rpc.Remote(), "--trust-height", trusted.Height, "--trust-hash", trusted.Hash()}
		pairs := []*replicaPair{{title: "with the light client"}, {title: "without it"}}
		for index, flags := range [][]any{trust, nil} {
			p := pairs[index]
			p.asked = f.startReplica(m.url("evm"), flags...)
			defer p.asked.stop()
			p.idle = f.startReplica(m.url("evm"), flags...)
			defer p.idle.stop()
			go p.asked.keepAsking(ctx)
		}
		f.awaitReplicas(node, pairs)

		for now := time.Now(); node.nextCommit().at.Before(now); {
		}
		began, nodeBefore := time.Now(), node.usage()
		for _, p := range pairs {
			p.idleCPU = -p.idle.usage().cpu
		}
		commits := f.sendBlocks(node, in)
		nodeCPU := node.usage().since(nodeBefore).cpu
		for _, p := range pairs {
			p.idleCPU += p.idle.usage().cpu
		}
		f.awaitReplicas(node, pairs)

		perBlock := func(total time.Duration) float64 { return 1000 * total.Seconds() / float64(len(commits)) }
		f.printf("%d blocks of %.1f transfers, one in %.0f ms; CPU a block: the node %.1f ms, execution alone %.1f ms",
			len(commits), f.meanTransfers(node, commits), perBlock(commits[len(commits)-1].at.Sub(began)),
			perBlock(nodeCPU), perBlock(execution))
		for _, p := range pairs {
			delay := delays(commits, p.asked)
			f.printf("%s, from a commit to its answer: median %.3f s, p99 %.3f s, longest %.3f s", p.title, delay(0.5), delay(0.99), delay(1))
			f.printf("  CPU of an idle replica: %.1f ms a block: %.1f%% of the node's, and %.1f%% of execution alone",
				perBlock(p.idleCPU), 100*p.idleCPU.Seconds()/nodeCPU.Seconds(), 100*p.idleCPU.Seconds()/execution.Seconds())
		}
	}
}

// awaitReplicas returns once all have the node's present height, and the chain's app hash.
func (f *fleet) awaitReplicas(node *validator, pairs []*replicaPair) {
	height := must(node.rpc.ABCIInfo(f.ctx)).Response.LastBlockHeight
	for _, p := range pairs {
		f.await("the replicas answer", func() bool {
			_, isAnswered := p.asked.answered.Load(height)
			return isAnswered && p.idle.height(f.ctx) >= height
		})
		for _, r := range []*replica{p.asked, p.idle} {
			served := must(r.rpc.ABCIInfo(f.ctx)).Response
			if own := must(node.rpc.BlockResults(f.ctx, &served.LastBlockHeight)).AppHash; !bytes.Equal(own, served.LastBlockAppHash) {
				check(fmt.Errorf("a replica has app hash %X at height %d, and the node %X", served.LastBlockAppHash, served.LastBlockHeight, own))
			}
		}
	}
}

// sendBlocks sends the transactions of one block after each commit.
func (f *fleet) sendBlocks(node *validator, in inputs) (commits []commit) {
	file := must(os.Open(in.blockFile()))
	defer file.Close()
	for blocks := newBlockReader(file); len(commits) < in.blocks; {
		batch := node.rpc.NewBatch()
		for _, tx := range must(blocks.next()) {
			must(batch.BroadcastTxAsync(f.ctx, tx))
		}
		must(batch.Send(f.ctx))
		commits = append(commits, node.nextCommit())
	}
	return commits
}

// meanTransfers fails unless all have succeeded.
func (f *fleet) meanTransfers(node *validator, commits []commit) float64 {
	total := 0
	for _, c := range commits {
		for _, result := range must(node.rpc.BlockResults(f.ctx, &c.height)).TxsResults {
			check(checkSuccess(result))
			total++
		}
	}
	return float64(total) / float64(len(commits))
}

// delays returns the quantiles, in seconds.
func delays(commits []commit, r *replica) func(share float64) float64 {
	var seconds []float64
	for _, c := range commits {
		answered, _ := r.answered.Load(c.height)
		seconds = append(seconds, answered.(time.Time).Sub(c.at).Seconds())
	}
	slices.Sort(seconds)
	return func(share float64) float64 { return seconds[int(math.Ceil(share*float64(len(seconds))))-1] }
}
