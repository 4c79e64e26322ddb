package headers

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	rpchttp "github.com/cometbft/cometbft/rpc/client/http"
	jsonrpc "github.com/cometbft/cometbft/rpc/jsonrpc/client"
)

const (
	requestTimeout = 10 * time.Second
	// The largest true answer is a commit, which has about half as much with 10,000 validators.
	maxAnswerBytes = 4 << 20
)

// server is a node's RPC. Nothing that it says is believed before it is verified.
type server struct {
	// Without a password, for the log.
	name string
	rpc  *rpchttp.HTTP
	// Until then, it is asked only if the one before it fails.
	restsUntil time.Time
}

func dial(addresses []string) (servers []server, err error) {
	for index, address := range addresses {
		if address = strings.TrimSpace(address); !strings.Contains(address, "://") {
			address = "http://" + address
		}
		parsed, err := url.Parse(address)
		if err != nil || !namesServer(parsed) {
			// Not the address itself, which may have a password.
			return nil, fmt.Errorf("--trust-rpc takes addresses such as https://host:443 or tcp://host:26657, and number %d is not one", index+1)
		}
		rpc, err := newClient(address)
		if err != nil {
			return nil, fmt.Errorf("cannot use %s for --trust-rpc: %w", parsed.Redacted(), err)
		}
		servers = append(servers, server{name: parsed.Redacted(), rpc: rpc})
	}
	return servers, nil
}

func namesServer(address *url.URL) bool {
	hasHost := address.Host != "" && !strings.HasSuffix(address.Host, ":")
	return address.Scheme == "unix" || (hasHost && slices.Contains([]string{"http", "https", "tcp"}, address.Scheme))
}

func newClient(address string) (*rpchttp.HTTP, error) {
	client, err := jsonrpc.DefaultHTTPClient(address)
	if err != nil {
		return nil, err
	}
	client.Timeout, client.Transport = requestTimeout, bounded{client.Transport}
	return rpchttp.NewWithClient(address, "/websocket", client)
}

// bounded refuses a long answer, all of which CometBFT's client would read into memory.
type bounded struct{ transport http.RoundTripper }

func (b bounded) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := b.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes+1))
	if err != nil {
		return nil, err
	} else if len(body) > maxAnswerBytes {
		return nil, fmt.Errorf("the answer is too large, at over %d bytes", maxAnswerBytes)
	}
	response.Body = io.NopCloser(bytes.NewReader(body))
	return response, nil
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

// tryAnother stays with the current server if all others rest.
func (r *rotation) tryAnother() {
	from := r.turn
	for r.next(); r.turn != from && time.Now().Before(r.current().restsUntil); {
		r.next()
	}
}

func (r *rotation) fail() {
	r.next()
	r.pause = min(max(2*r.pause, minRetry), maxRetry)
	r.pausedUntil = time.Now().Add(r.pause)
}
