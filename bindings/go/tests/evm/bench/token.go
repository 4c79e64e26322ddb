package main

import (
	"encoding/json"
	"math/big"
	"strings"

	"github.com/cosmos/evm/contracts"
	evmtypes "github.com/cosmos/evm/x/vm/types"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
)

// The token is the OpenZeppelin ERC-20 that cosmos/evm ships. Solidity gives its variables these slots.
const (
	balancesSlot = 2
	supplySlot   = 4
)

var tokenAddress = common.BytesToAddress(crypto.Keccak256([]byte("token")))

// tokenAccount is the deployed token, with the same balance for each holder.
func tokenAccount(holders []common.Address, balance *big.Int) (evmtypes.GenesisAccount, error) {
	var compiled struct{ DeployedBytecode string }
	if err := json.Unmarshal(contracts.ERC20MinterBurnerDecimalsJSON, &compiled); err != nil {
		return evmtypes.GenesisAccount{}, err
	}
	supply := new(big.Int).Mul(balance, big.NewInt(int64(len(holders))))
	storage := evmtypes.Storage{evmtypes.NewState(word(supplySlot), common.BigToHash(supply))}
	for _, holder := range holders {
		slot := crypto.Keccak256Hash(common.LeftPadBytes(holder.Bytes(), common.HashLength), word(balancesSlot).Bytes())
		storage = append(storage, evmtypes.NewState(slot, common.BigToHash(balance)))
	}
	code := strings.TrimPrefix(compiled.DeployedBytecode, "0x")
	return evmtypes.GenesisAccount{Address: tokenAddress.Hex(), Code: code, Storage: storage}, nil
}

func tokenTransfer(to common.Address, amount *big.Int) ([]byte, error) {
	return contracts.ERC20MinterBurnerDecimalsContract.ABI.Pack("transfer", to, amount)
}

func word(value int64) common.Hash { return common.BigToHash(big.NewInt(value)) }
