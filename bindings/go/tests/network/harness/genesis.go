package harness

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
)

// writeGenesis makes the nodes validators of equal power, with the SDK's own commands.
func (net *Network) writeGenesis(validators []*Node, accounts []string, settings map[string]any) {
	first, gentxs := validators[0], filepath.Join(net.Dir, "gentxs")
	Check(os.Mkdir(gentxs, 0o700))
	for _, n := range validators {
		n.Daemon("keys", "add", "operator", "--keyring-backend", "test")
		operator := strings.TrimSpace(n.Daemon("keys", "show", "operator", "--address", "--keyring-backend", "test"))
		n.Daemon("genesis", "add-genesis-account", operator, "1000000000stake")
		n.Daemon("genesis", "gentx", "operator", "1000000000stake", "--chain-id", chainID, "--ip", "127.0.0.1",
			"--keyring-backend", "test", "--output-document", filepath.Join(gentxs, n.Name+".json"))
		if n != first {
			accounts = append(accounts, operator)
		}
	}
	for _, account := range accounts {
		first.Daemon("genesis", "add-genesis-account", account, "1000000000stake")
	}
	first.Daemon("genesis", "collect-gentxs", "--gentx-dir", gentxs)

	var genesis map[string]any
	decoder := json.NewDecoder(bytes.NewReader(Must(os.ReadFile(first.Config.GenesisFile()))))
	decoder.UseNumber()
	Check(decoder.Decode(&genesis))
	// A short history makes the staking module delete a key in every block.
	net.replace(genesis, "app_state.staking.params.historical_entries", 15)
	for path, value := range settings {
		net.replace(genesis, path, value)
	}
	for _, n := range validators {
		Check(os.WriteFile(n.Config.GenesisFile(), Must(json.Marshal(genesis)), 0o600))
	}
}

// Append is a change to the genesis that adds to a list, and keeps what it has.
type Append []any

// replace changes the value at a path such as "a.b.c", which must exist.
func (net *Network) replace(object map[string]any, path string, value any) {
	key, rest, isNested := strings.Cut(path, ".")
	added, isAppend := value.(Append)
	switch {
	case object[key] == nil:
		net.T.Fatalf("the genesis has no %s among %v", key, object)
	case isNested:
		net.replace(object[key].(map[string]any), rest, value)
	case isAppend:
		object[key] = append(object[key].([]any), added...)
	default:
		object[key] = value
	}
}
