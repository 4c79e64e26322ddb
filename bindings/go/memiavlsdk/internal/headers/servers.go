package headers

import (
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/cometbft/cometbft/light/provider"
	lighthttp "github.com/cometbft/cometbft/light/provider/http"
	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
)

const requestSeconds = 10

// server is a node's RPC. Nothing that it says is believed before it is verified.
type server struct {
	// Without a password, for the log.
	name   string
	rpc    *rpchttp.HTTP
	blocks provider.Provider
}

func dial(chainID string, addresses []string) (servers []server, err error) {
	for _, address := range addresses {
		if !strings.Contains(address, "://") {
			address = "http://" + address
		}
		parsed, err := url.Parse(address)
		if err != nil {
			return nil, fmt.Errorf("--trust-rpc takes the address of a node's RPC: %w", err)
		}
		rpc, err := rpchttp.NewWithTimeout(address, "/websocket", requestSeconds)
		if err != nil {
			return nil, fmt.Errorf("cannot use %s for --trust-rpc: %w", parsed.Redacted(), err)
		}
		servers = append(servers, server{parsed.Redacted(), rpc, lighthttp.NewWithClient(chainID, rpc)})
	}
	return servers, nil
}

// rotation stays with one server for as long as that answers.
type rotation struct {
	servers     []server
	turn        int
	pause       time.Duration
	pausedUntil time.Time
}

func (r *rotation) current() server { return r.servers[r.turn] }

func (r *rotation) next() { r.turn = (r.turn + 1) % len(r.servers) }

func (r *rotation) fail() {
	r.next()
	r.pause = min(max(2*r.pause, minRetry), maxRetry)
	r.pausedUntil = time.Now().Add(r.pause)
}
