package replica

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnEmptyAddressDoesNotTurnTheLightClientOff(t *testing.T) {
	command := Command(nil)
	command.SetArgs([]string{"--from", "file:///mirror", "--trust-rpc", ""})
	require.ErrorContains(t, command.Execute(), "--trust-rpc is empty")
}
