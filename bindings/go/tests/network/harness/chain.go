package harness

import (
	"bytes"
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	cmttypes "github.com/cometbft/cometbft/types"
)

// Chain is a network of four validators. The witness runs the stock store and stops only if all do.
type Chain struct {
	*Network
	Validators []*Node
	Witness    *Node
	// Senders transfer coins all the time. The User sends only what the test submits.
	Senders []Sender
	User    Sender

	started   time.Time
	appHashes map[int64][]byte
}

// NewChain returns a chain that has only its witness so far.
func NewChain(t *testing.T) *Chain {
	senders := newSenders(9)
	c := &Chain{Network: NewNetwork(t), Senders: senders[1:], User: senders[0], started: time.Now(), appHashes: map[int64][]byte{}}
	c.Witness = c.AddNode("stock-witness", Stock)
	return c
}

// Step runs a part of the test, and logs what that has shown.
func (c *Chain) Step(promise string, keep func()) {
	c.T.Helper()
	keep()
	c.T.Logf("%4.0f s, height %3d: %s", time.Since(c.started).Seconds(), c.Witness.Height(), promise)
}

// Launch starts the nodes that were added so far as validators, with these changes to the genesis.
func (c *Chain) Launch(genesis map[string]any) {
	c.Validators = slices.Clone(c.Nodes)
	accounts := []string{c.User.Address.String()}
	for _, sender := range c.Senders {
		accounts = append(accounts, sender.Address.String())
	}
	c.writeGenesis(c.Validators, accounts, genesis)
	for _, n := range c.Validators {
		n.Dial(c.Validators...)
		n.Start()
	}
	ctx, stop := context.WithCancel(c.Ctx)
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		sendTransfers(ctx, c.Senders, c.Validators)
	}()
	c.T.Cleanup(func() {
		stop()
		<-stopped
	})
	c.Witness.AwaitHeight(30)
	for _, n := range c.Validators {
		c.AwaitVote(n)
	}
}

// AppHash returns what the validators have signed for the state after a height.
func (c *Chain) AppHash(height int64) []byte {
	if next := height + 1; c.appHashes[height] == nil {
		c.Witness.AwaitHeight(next)
		c.appHashes[height] = Must(c.Witness.RPC.Header(c.Ctx, &next)).Header.AppHash
	}
	return c.appHashes[height]
}

// AwaitVote waits until a block from now on bears the validator's signature.
func (c *Chain) AwaitVote(n *Node) {
	c.T.Helper()
	height := c.Witness.Height() + 1
	c.Await(n.Name+" signs a new block", func() bool {
		for latest := c.Witness.Height(); height < latest; height++ {
			signed := func(vote cmttypes.CommitSig) bool {
				return vote.BlockIDFlag == cmttypes.BlockIDFlagCommit && bytes.Equal(vote.ValidatorAddress, n.validator)
			}
			if slices.ContainsFunc(Must(c.Witness.RPC.Commit(c.Ctx, &height)).Commit.Signatures, signed) {
				return true
			}
		}
		return false
	})
}

// Agree compares the app hashes that a node's own store has computed with the chain's.
func (c *Chain) Agree(n *Node, from, to int64) {
	c.T.Helper()
	n.AwaitHeight(to)
	for height := from; height <= to; height++ {
		own, signed := Must(n.RPC.BlockResults(c.Ctx, &height)).AppHash, c.AppHash(height)
		if len(own) == 0 || !bytes.Equal(own, signed) {
			c.T.Fatalf("at height %d %s has app hash %X, and the chain %X", height, n.Name, own, signed)
		}
	}
}

func (c *Chain) CheckReport(what string, got Report) {
	c.T.Helper()
	if signed := hex.EncodeToString(c.AppHash(got.Version)); got.AppHash != signed {
		c.T.Fatalf("%s has app hash %s at version %d, and the chain %s", what, got.AppHash, got.Version, signed)
	}
}

func (c *Chain) CheckStoreKind(n *Node) {
	c.T.Helper()
	if n.Kind == Ours {
		c.CheckReport(n.Name, c.Memiavl("verify", n.Home()))
	} else if _, err := os.Stat(n.Database()); err == nil {
		c.T.Fatalf("%s should run the stock store, and has a database of ours", n.Name)
	}
}

// AgreeFromGenesis compares every app hash of every validator, for at least so many blocks and
// successful transactions.
func (c *Chain) AgreeFromGenesis(minBlocks, minTransfers int64) {
	var counted, transfers int64
	for last := max(minBlocks, c.Witness.Height()); counted < last || transfers < minTransfers; {
		counted++
		c.Witness.AwaitHeight(counted)
		for _, result := range Must(c.Witness.RPC.BlockResults(c.Ctx, &counted)).TxsResults {
			if result.IsOK() {
				transfers++
			}
		}
		if transfers < minTransfers && counted > 10*minBlocks {
			c.T.Fatalf("only %d transfers have succeeded in %d blocks", transfers, counted)
		}
	}
	for _, n := range c.Validators {
		c.Agree(n, 1, counted)
	}
	c.T.Logf("compared %d blocks with %d transfers", counted, transfers)
}

// Switch restarts a stock validator with memiavl enabled, and does nothing else for it.
func (c *Chain) Switch(n *Node) {
	c.T.Helper()
	seen := n.Height()
	n.Stop(syscall.SIGTERM)
	c.CheckStoreKind(n)
	n.Kind = Ours
	n.Start()
	c.AwaitVote(n)
	n.AwaitHeight(seen + 5)
	now := c.Memiavl("verify", n.Home())
	if !now.OK || now.Version <= seen {
		c.T.Fatalf("%s has run on from height %d, and its database of ours reports %+v", n.Name, seen, now)
	}
	c.CheckReport(n.Name, now)
	// A node that began again from the genesis would get here too.
	if !strings.Contains(n.Log(), "imported the stock store's state") {
		c.T.Fatalf("the log of %s tells of no import", n.Name)
	}
}

// ImportHistory restarts a stock validator on memiavl, after the import tool has copied all its
// heights. It returns the last of them.
func (c *Chain) ImportHistory(n *Node, importTool string) int64 {
	c.T.Helper()
	seen := n.Height()
	n.Stop(syscall.SIGTERM)
	c.Run(importTool, n.Home(), n.Database(), "--history")
	// From here on, no answer can come from the stock store.
	Check(os.RemoveAll(filepath.Join(n.Home(), "data", "application.db")))
	imported := c.Memiavl("verify", n.Home())
	if !imported.OK || imported.Version < seen {
		c.T.Fatalf("%s was at height %d, and its imported database reports %+v", n.Name, seen, imported)
	}
	c.CheckReport("the imported state", imported)

	n.Kind = Ours
	n.Start()
	c.AwaitVote(n)
	return imported.Version
}

// BlockTime returns the time in the header of a height.
func (c *Chain) BlockTime(height int64) time.Time {
	c.Witness.AwaitHeight(height)
	return Must(c.Witness.RPC.Header(c.Ctx, &height)).Header.Time
}

// AwaitLaterSecond waits until a node's latest block is from a later second than a height. Only then
// would it show if the node gave that height the latest time.
func (c *Chain) AwaitLaterSecond(n *Node, height int64) {
	c.T.Helper()
	second := c.BlockTime(height).Unix()
	c.Await(n.Name+" has a block from a later second", func() bool {
		latest := n.Height()
		return latest > height && c.BlockTime(latest).Unix() > second
	})
}
