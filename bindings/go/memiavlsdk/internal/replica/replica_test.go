//go:build go1.25

package replica

import (
	"testing"
	"time"

	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/stretchr/testify/require"
)

func TestAServerThatIsBehindDoesNotEndTheWaitForAnUpgrade(t *testing.T) {
	f := newFollowed(t)
	r := &replica{follower: f.follower, gauge: gauge{chain: f.chain}}
	f.sign(1)
	r.gauge.served.Store(&cmtproto.Header{Height: 1})
	require.False(t, r.hasCaughtUp())

	f.signed.Time = time.Now().UTC()
	f.sign(2)
	r.gauge.served.Store(&cmtproto.Header{Height: 2})
	require.True(t, r.hasCaughtUp())
}
