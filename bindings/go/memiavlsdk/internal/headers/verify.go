package headers

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cometbft/cometbft/light"
	"github.com/cometbft/cometbft/types"
	"github.com/syndtr/goleveldb/leveldb"
)

const (
	// That of light.Client.
	maxClockDrift = 10 * time.Second
	// CometBFT gives no more in one answer.
	headersPerRequest, validatorsPerRequest = 20, 100
)

// advance trusts the server's latest block, if its signatures allow that.
func (c *Chain) advance(ctx context.Context, from server) error {
	if c.trusted == nil || c.trusted.Height < c.trust.Height {
		if err := c.begin(ctx, from); err != nil {
			return err
		}
	}
	answer, err := from.rpc.Header(ctx, nil)
	switch {
	case err != nil:
		return err
	case answer.Header == nil:
		return errors.New("the server has no block yet")
	case answer.Header.Height <= c.trusted.Height:
		return nil
	}
	block, err := c.fetch(ctx, from, answer.Header.Height)
	if err != nil {
		return err
	}
	return c.verify(ctx, from, block)
}

func (c *Chain) begin(ctx context.Context, from server) error {
	block, err := c.fetch(ctx, from, c.trust.Height)
	if err != nil {
		return fmt.Errorf("block %d, of --trust-height: %w", c.trust.Height, err)
	}
	if !bytes.Equal(block.Hash(), c.trust.Hash) {
		err := fmt.Errorf("block %d has the hash %X at %s, and not the %X of --trust-hash", block.Height, block.Hash(), from.name, c.trust.Hash)
		// One server must not be able to stop a replica that has others.
		if c.denials[from.name] = true; len(c.denials) == len(c.forNew.servers) {
			return permanent{err}
		}
		return err
	}
	return c.accept(block)
}

// fetch leaves out the validators if they are known, as they are the larger part.
func (c *Chain) fetch(ctx context.Context, from server, height int64) (*types.LightBlock, error) {
	answer, err := from.rpc.Commit(ctx, &height)
	if err != nil {
		return nil, err
	}
	block := &types.LightBlock{SignedHeader: &answer.SignedHeader}
	switch err = block.SignedHeader.ValidateBasic(c.trust.ChainID); {
	case err != nil:
		return nil, err
	case block.Height != height:
		return nil, fmt.Errorf("the server gives block %d for height %d", block.Height, height)
	case c.trusted != nil && bytes.Equal(block.ValidatorsHash, c.trusted.ValidatorsHash):
		block.ValidatorSet = c.trusted.ValidatorSet
	default:
		if block.ValidatorSet, err = fetchValidators(ctx, from, height, len(block.Commit.Signatures)); err != nil {
			return nil, err
		}
	}
	return block, block.ValidateBasic(c.trust.ChainID)
}

// fetchValidators checks each page at once. CometBFT's provider piles up a hundred of any size first.
func fetchValidators(ctx context.Context, from server, height int64, count int) (*types.ValidatorSet, error) {
	var validators []*types.Validator
	for page, perPage := 1, validatorsPerRequest; len(validators) < count; page++ {
		answer, err := from.rpc.Validators(ctx, &height, &page, &perPage)
		if err != nil {
			return nil, err
		}
		if given, missing := len(answer.Validators), count-len(validators); given == 0 || given > missing {
			return nil, fmt.Errorf("the server gives %d validators of height %d, where %d are missing", given, height, missing)
		}
		for _, validator := range answer.Validators {
			if err := validator.ValidateBasic(); err != nil {
				return nil, err
			}
		}
		validators = append(validators, answer.Validators...)
	}
	return types.ValidatorSetFromExistingValidators(validators)
}

// verify goes by way of the block halfway there, if too few of the trusted validators have signed.
func (c *Chain) verify(ctx context.Context, from server, block *types.LightBlock) error {
	err := light.Verify(c.trusted.SignedHeader, c.trusted.ValidatorSet, block.SignedHeader, block.ValidatorSet,
		c.trust.Period, time.Now(), maxClockDrift, light.DefaultTrustLevel)
	switch {
	case errors.As(err, new(light.ErrOldHeaderExpired)):
		return permanent{fmt.Errorf("the newest trusted header, of height %d, is from %s, which is before the trust period of %v; "+
			"give a recent one with --trust-height and --trust-hash", c.trusted.Height, c.trusted.Time.Format(time.RFC3339), c.trust.Period)}
	case errors.As(err, new(light.ErrNewValSetCantBeTrusted)):
		halfway, err := c.fetch(ctx, from, c.trusted.Height+(block.Height-c.trusted.Height)/2)
		if err != nil {
			return err
		}
		if err := c.verify(ctx, from, halfway); err != nil {
			return err
		}
		return c.verify(ctx, from, block)
	case err != nil:
		return fmt.Errorf("block %d does not verify: %w", block.Height, err)
	}
	taken := block.Time.Sub(c.trusted.Time) / time.Duration(block.Height-c.trusted.Height)
	c.blockTime = min(taken, max(c.blockTime, 10*minPoll)*5/4)
	return c.accept(block)
}

func (c *Chain) accept(block *types.LightBlock) error {
	if err := c.store.trust(block, c.trusted); err != nil {
		return err
	}
	c.trusted = block
	return nil
}

// walkBack confirms headers from a height down, each by the hash that the one above it names.
// That needs no signature, so it also holds before the trust period.
func (c *Chain) walkBack(ctx context.Context, from server, height int64, hash []byte, floor int64) error {
	lowest := max(height-headersPerRequest+1, floor, 1)
	answer, err := from.rpc.BlockchainInfo(ctx, lowest, height)
	if err != nil {
		return fmt.Errorf("height %d: %w", height, err)
	}
	for _, meta := range answer.BlockMetas {
		if meta == nil || !bytes.Equal(meta.Header.Hash(), hash) {
			return fmt.Errorf("the server's header of height %d is not the chain's", height)
		}
		if err := c.store.add(&meta.Header, &leveldb.Batch{}); err != nil {
			return err
		}
		height, hash = height-1, meta.Header.LastBlockID.Hash
		if isKnown, err := c.store.has(height, hash); err != nil || isKnown || len(hash) == 0 {
			return err
		}
	}
	if height >= lowest {
		return fmt.Errorf("the server has no header of height %d", height)
	}
	return nil
}
