package network

import (
	"bytes"
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"

	cmttypes "github.com/cometbft/cometbft/types"
)

// chain is a network of four validators. The witness runs the stock store and is never stopped.
type chain struct {
	*network
	validators []*node
	witness    *node
	senders    []sender
}

func (c *chain) launch() {
	var accounts []string
	for _, sender := range c.senders {
		accounts = append(accounts, sender.address.String())
	}
	c.writeGenesis(c.validators, accounts)
	for _, n := range c.validators {
		n.dial(c.validators...)
		n.start()
	}
	ctx, stop := context.WithCancel(c.ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		sendTransfers(ctx, c.senders, c.validators)
	}()
	c.t.Cleanup(func() {
		stop()
		<-stopped
	})
	c.witness.awaitHeight(30)
	for _, n := range c.validators {
		c.awaitVote(n)
	}
}

// appHash returns what the validators have signed for the state after a height.
func (c *chain) appHash(height int64) []byte {
	next := height + 1
	c.witness.awaitHeight(next)
	return must(c.witness.rpc.Header(c.ctx, &next)).Header.AppHash
}

// awaitVote waits until a block from now on bears the validator's signature.
func (c *chain) awaitVote(n *node) {
	c.t.Helper()
	height := c.witness.height() + 1
	c.await(n.name+" signs a new block", func() bool {
		for latest := c.witness.height(); height < latest; height++ {
			signed := func(vote cmttypes.CommitSig) bool {
				return vote.BlockIDFlag == cmttypes.BlockIDFlagCommit && bytes.Equal(vote.ValidatorAddress, n.validator)
			}
			if slices.ContainsFunc(must(c.witness.rpc.Commit(c.ctx, &height)).Commit.Signatures, signed) {
				return true
			}
		}
		return false
	})
}

// agree compares the app hashes that a node's own store has computed with the chain's.
func (c *chain) agree(n *node, from, to int64) {
	c.t.Helper()
	n.awaitHeight(to)
	for height := from; height <= to; height++ {
		own, signed := must(n.rpc.BlockResults(c.ctx, &height)).AppHash, c.appHash(height)
		if len(own) == 0 || !bytes.Equal(own, signed) {
			c.t.Fatalf("at height %d %s has app hash %X, and the chain %X", height, n.name, own, signed)
		}
	}
}

func (c *chain) checkReport(what string, got report) {
	c.t.Helper()
	if signed := hex.EncodeToString(c.appHash(got.Version)); got.AppHash != signed {
		c.t.Fatalf("%s has app hash %s at version %d, and the chain %s", what, got.AppHash, got.Version, signed)
	}
}

func (c *chain) checkStoreKind(n *node) {
	c.t.Helper()
	if n.kind == ours {
		c.checkReport(n.name, c.memiavl("verify", n.home()))
	} else if _, err := os.Stat(filepath.Join(n.home(), "data", "memiavl.db")); err == nil {
		c.t.Fatalf("%s should run the stock store, and has a database of ours", n.name)
	}
}
