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

func TestAURLWithAPasswordIsRefusedWithoutRepeatingIt(t *testing.T) {
	check := func(second string) error {
		o := options{from: []string{"file:///mirror", second}, mirrorTimeout: 1}
		o.trust.Period = 1
		return o.check()
	}
	for _, start := range []string{"https://", "htps://", "https:/", ""} {
		for _, port := range []string{"", ":port"} {
			err := check(start + "user:secret@127.0.0.1" + port)
			require.ErrorContains(t, err, "without a user or a password, and number 2 is not one")
			require.NotContains(t, err.Error(), "secret")
		}
	}
	// The flag splits a password at a comma.
	require.ErrorContains(t, check("https://user:secret"), "number 2 is not one")
	require.NoError(t, check("https://127.0.0.1/chain@2"))
}
