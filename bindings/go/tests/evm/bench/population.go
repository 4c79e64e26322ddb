package main

import (
	"crypto/ecdsa"
	"fmt"

	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"
)

// population numbers the chain's users. Senders, accounts and holders all count from user 0.
type population struct{ Accounts, Holders, Senders int }

func (p population) String() string {
	return fmt.Sprintf("%d-accounts-%d-holders-%d-senders", p.Accounts, p.Holders, p.Senders)
}

// addresses lists every user of the genesis. Only senders need a key, which is slow to derive.
func (p population) addresses() []common.Address {
	addresses := make([]common.Address, max(p.Accounts, p.Holders))
	for user := range addresses {
		if user < p.Senders {
			addresses[user] = crypto.PubkeyToAddress(senderKey(user).PublicKey)
		} else {
			addresses[user] = keylessAddress(user)
		}
	}
	return addresses
}

func senderKey(user int) *ecdsa.PrivateKey {
	return crypto.ToECDSAUnsafe(crypto.Keccak256(fmt.Appendf(nil, "key %d", user)))
}

func keylessAddress(user int) common.Address {
	return common.BytesToAddress(crypto.Keccak256(fmt.Appendf(nil, "address %d", user)))
}
