package node

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"
)

func TestKeysAreTheLibrarys(t *testing.T) {
	source, err := os.ReadFile("../../../../../memiavl/src/options/config_file.rs")
	require.NoError(t, err)
	var keys, lists []string
	for _, block := range regexp.MustCompile(`(?s)keys! \{\n.*?\n\};`).FindAllString(string(source), -1) {
		for _, entry := range regexp.MustCompile(`(?m)^    "([^"]+)"\s*=>(.*)`).FindAllStringSubmatch(block, -1) {
			if keys = append(keys, entry[1]); strings.Contains(entry[2], "Vec<") {
				lists = append(lists, entry[1])
			}
		}
	}
	require.ElementsMatch(t, keys, settingKeys, "settingKeys must have the keys of config_file.rs")
	require.ElementsMatch(t, lists, listKeys, "listKeys must have those that take a list")
}

func TestEveryKeyHasAFlagAndAChainKeepsItsOwn(t *testing.T) {
	keys := []string{"enable"}
	for key := range flagHelp {
		keys = append(keys, key)
	}
	require.ElementsMatch(t, settingKeys, keys, "flagHelp must have the keys of settingKeys")

	command := &cobra.Command{}
	command.Flags().Int("memiavl.cache-size", 7, "")
	AddStartFlags(command)
	for _, key := range settingKeys {
		require.NotNil(t, command.Flag(prefix+key), key)
	}
	require.Equal(t, "7", command.Flag("memiavl.cache-size").DefValue)
}
