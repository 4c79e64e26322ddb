// Package signed is a chain of signed headers behind CometBFT's RPC, for tests of the light client.
package signed

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/cometbft/cometbft/crypto/tmhash"
	"github.com/cometbft/cometbft/libs/log"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	cmtversion "github.com/cometbft/cometbft/proto/tendermint/version"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
	"github.com/cometbft/cometbft/version"
)

// ChainID is that of every such chain.
const ChainID = "signed"

// Chain has one validator at a time. Its first block has height 1.
type Chain struct {
	// URL is that of its RPC.
	URL string
	// Time is that of the last block. The next comes a millisecond later.
	Time time.Time
	// BeforeOldHeaders, if set, runs at the start of each request for them.
	BeforeOldHeaders func()

	lock         sync.Mutex
	blocks       []*types.LightBlock
	signer, next types.PrivValidator
	earliest     int64
	requests     map[string]int
}

// New starts a server that ends with the test.
func New(t testing.TB) *Chain {
	c := &Chain{Time: time.Now().Add(-time.Minute).UTC(), signer: types.NewMockPV(), earliest: 1, requests: map[string]int{}}
	c.next = c.signer
	mux := http.NewServeMux()
	rpcserver.RegisterRPCFuncs(mux, map[string]*rpcserver.RPCFunc{
		"header":     rpcserver.NewRPCFunc(c.header, "height"),
		"commit":     rpcserver.NewRPCFunc(c.commit, "height"),
		"validators": rpcserver.NewRPCFunc(c.validators, "height,page,per_page"),
		"blockchain": rpcserver.NewRPCFunc(c.blockchain, "minHeight,maxHeight"),
	}, log.NewNopLogger())
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	c.URL = server.URL
	return c
}

func setOf(signer types.PrivValidator) *types.ValidatorSet {
	key, _ := signer.GetPubKey()
	return types.NewValidatorSet([]*types.Validator{types.NewValidator(key, 1)})
}

// Add makes a block. Its header has the app hash of the height before it.
func (c *Chain) Add(appHash []byte) {
	c.lock.Lock()
	defer c.lock.Unlock()
	validators := setOf(c.signer)
	c.Time = c.Time.Add(time.Millisecond)
	header := &types.Header{
		Version: cmtversion.Consensus{Block: version.BlockProtocol}, ChainID: ChainID, Height: int64(len(c.blocks) + 1), Time: c.Time, AppHash: appHash,
		ValidatorsHash: validators.Hash(), NextValidatorsHash: setOf(c.next).Hash(), ProposerAddress: validators.Proposer.Address,
	}
	if len(c.blocks) > 0 {
		header.LastBlockID = c.blocks[len(c.blocks)-1].Commit.BlockID
	}
	id := types.BlockID{Hash: header.Hash(), PartSetHeader: types.PartSetHeader{Total: 1, Hash: tmhash.Sum(nil)}}
	vote, err := types.MakeVote(c.signer, ChainID, 0, header.Height, 0, cmtproto.PrecommitType, id, c.Time)
	if err != nil {
		panic(err)
	}
	commit := &types.Commit{Height: header.Height, BlockID: id, Signatures: []types.CommitSig{vote.CommitSig()}}
	c.blocks = append(c.blocks, &types.LightBlock{SignedHeader: &types.SignedHeader{Header: header, Commit: commit}, ValidatorSet: validators})
	c.signer = c.next
}

// ElectAnother has the next block name a new validator for those after it.
func (c *Chain) ElectAnother() { c.next = types.NewMockPV() }

// Usurp has a new validator sign from now on, whom no block has named.
func (c *Chain) Usurp() {
	c.ElectAnother()
	c.signer = c.next
}

// Copy makes this chain begin as another one does, up to a height.
func (c *Chain) Copy(other *Chain, height int64) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.blocks = append([]*types.LightBlock(nil), other.blocks[:height]...)
	c.signer, c.next, c.Time = other.signer, other.next, other.blocks[height-1].Time
}

// Falsify changes a header's app hash, and nothing that depends on it.
func (c *Chain) Falsify(height int64) {
	c.lock.Lock()
	defer c.lock.Unlock()
	block := c.blocks[height-1]
	header := *block.Header
	header.AppHash = []byte("false")
	c.blocks[height-1] = &types.LightBlock{SignedHeader: &types.SignedHeader{Header: &header, Commit: block.Commit}, ValidatorSet: block.ValidatorSet}
}

// Prune makes the server refuse the blocks before a height.
func (c *Chain) Prune(earliest int64) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.earliest = earliest
}

// Header returns that of a block.
func (c *Chain) Header(height int64) *types.Header {
	c.lock.Lock()
	defer c.lock.Unlock()
	return c.blocks[height-1].Header
}

// Requests counts the blocks that a method was asked for.
func (c *Chain) Requests(method string) int {
	c.lock.Lock()
	defer c.lock.Unlock()
	return c.requests[method]
}

func (c *Chain) find(method string, height *int64) (*types.LightBlock, error) {
	c.lock.Lock()
	defer c.lock.Unlock()
	c.requests[method]++
	switch latest := int64(len(c.blocks)); {
	case latest == 0:
		return nil, errors.New("there is no block yet")
	case height == nil:
		return c.blocks[latest-1], nil
	case *height < c.earliest || *height > latest:
		return nil, fmt.Errorf("height %d is not available", *height)
	}
	return c.blocks[*height-1], nil
}

func (c *Chain) header(_ *rpctypes.Context, height *int64) (*coretypes.ResultHeader, error) {
	block, err := c.find("header", height)
	if err != nil {
		return nil, err
	}
	return &coretypes.ResultHeader{Header: block.Header}, nil
}

func (c *Chain) commit(_ *rpctypes.Context, height *int64) (*coretypes.ResultCommit, error) {
	block, err := c.find("commit", height)
	if err != nil {
		return nil, err
	}
	return &coretypes.ResultCommit{SignedHeader: *block.SignedHeader}, nil
}

func (c *Chain) validators(_ *rpctypes.Context, height *int64, _, _ *int) (*coretypes.ResultValidators, error) {
	block, err := c.find("validators", height)
	if err != nil {
		return nil, err
	}
	return &coretypes.ResultValidators{BlockHeight: block.Height, Validators: block.ValidatorSet.Validators, Count: 1, Total: 1}, nil
}

func (c *Chain) blockchain(_ *rpctypes.Context, lowest, highest int64) (*coretypes.ResultBlockchainInfo, error) {
	if c.BeforeOldHeaders != nil {
		c.BeforeOldHeaders()
	}
	var answer coretypes.ResultBlockchainInfo
	for height := highest; height >= max(lowest, highest-19); height-- {
		if block, err := c.find("blockchain", &height); err == nil {
			answer.BlockMetas = append(answer.BlockMetas, &types.BlockMeta{BlockID: block.Commit.BlockID, Header: *block.Header})
		}
	}
	return &answer, nil
}
