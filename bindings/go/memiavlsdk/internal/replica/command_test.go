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

func TestAMistypedURLIsRefusedWithoutItsPassword(t *testing.T) {
	for _, mistyped := range []string{"htps://user:secret@127.0.0.1", "https://user:secret@127.0.0.1:port"} {
		o := options{from: []string{"file:///mirror", mistyped}, mirrorTimeout: 1}
		o.trust.Period = 1
		err := o.check()
		require.ErrorContains(t, err, "is neither")
		require.NotContains(t, err.Error(), "secret")
	}
}
