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
	o := options{from: []string{"file:///mirror", "htps://user:secret@127.0.0.1"}, mirrorTimeout: 1}
	o.trust.Period = 1
	err := o.check()
	require.ErrorContains(t, err, "number 2 is neither")
	require.NotContains(t, err.Error(), "secret")
}
