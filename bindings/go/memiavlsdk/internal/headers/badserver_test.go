//go:build go1.25

// synctest needs the timers of Go 1.23, which the go line of this module turns off.
//go:debug asynctimerchan=0

package headers

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cometbft/cometbft/libs/log"
	coretypes "github.com/cometbft/cometbft/rpc/core/types"
	rpcserver "github.com/cometbft/cometbft/rpc/jsonrpc/server"
	rpctypes "github.com/cometbft/cometbft/rpc/jsonrpc/types"
	"github.com/cometbft/cometbft/types"
	"github.com/stretchr/testify/require"

	"memiavl/bindings/go/memiavlsdk/internal/headers/signed"
)

// before puts a server in front of the others, which may change each of the chain's answers.
func before(t *testing.T, trust Trust, answer func(w http.ResponseWriter, request *http.Request, method, honest string)) Trust {
	behind := trust.Servers[0]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var call struct{ Method string }
		body, _ := io.ReadAll(request.Body)
		response, err := http.Post(behind, "application/json", bytes.NewReader(body))
		if err == nil && json.Unmarshal(body, &call) == nil {
			defer response.Body.Close()
			honest, _ := io.ReadAll(response.Body)
			answer(w, request, call.Method, string(honest))
		}
	}))
	t.Cleanup(server.Close)
	trust.Servers = append([]string{server.URL}, trust.Servers...)
	return trust
}

func TestAMalformedAnswerIsRefusedAndTheNextServerIsAsked(t *testing.T) {
	for name, test := range map[string]struct{ method, pattern, with, refusal string }{
		"no latest header":        {"header", `"header":`, `"header":null,"was":`, "no block yet"},
		"a far height":            {"header", `"height":"\d+"`, `"height":"9223372036854775807"`, "is not available"},
		"a commit without header": {"commit", `"header":`, `"header":null,"was":`, "missing header"},
		"a header without commit": {"commit", `"commit":`, `"commit":null,"was":`, "missing commit"},
		"a changed height":        {"commit", `"height":"2"`, `"height":"3"`, "commit signs block"},
		"a long error":            {"commit", `"result":`, `"error":{"data":"Timeout exceeded` + strings.Repeat(".", 9000) + `"},"was":`, "Timeout exceeded"},
		"no validators":           {"validators", `"validators":`, `"was":`, "0 validators"},
		"more validators":         {"validators", `"validators":\[(.*)\]`, `"validators":[$1,$1]`, "2 validators"},
		"a null validator":        {"validators", `"validators":\[.*\]`, `"validators":[null]`, "nil validator"},
		"a short key":             {"validators", `"value":"[^"]*"`, `"value":"AAAA"`, "incorrect size"},
		"another power":           {"validators", `"voting_power":"1"`, `"voting_power":"2"`, "validator hash"},
		"too much power":          {"validators", `"voting_power":"1"`, `"voting_power":"9223372036854775807"`, "voting power"},
		"a null old header":       {"blockchain", `"block_metas":\[`, `"block_metas":[null,`, "not the chain's"},
		"an old header twice":     {"blockchain", `"block_metas":\[(.*?"num_txs":"0"\})`, `"block_metas":[$1,$1`, "not the chain's"},
		"one old header of many":  {"blockchain", `("num_txs":"0"\}).*\]`, `$1]`, "no header of height"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			chain := grown(signed.New(t), 10)
			r := follow(t, t.TempDir(), before(t, trustIn(chain, 2), func(w http.ResponseWriter, _ *http.Request, method, answer string) {
				if method == test.method {
					answer = regexp.MustCompile(test.pattern).ReplaceAllString(answer, test.with)
				}
				io.WriteString(w, answer)
			}))
			r.KeepFrom(1)
			r.awaitTip(10)
			r.awaitHeader(chain, 3)
			require.True(t, r.log.Has(test.refusal), r.log)
			require.False(t, r.log.Has(strings.Repeat(".", 1000)))
		})
	}
}

func TestAnEndlessAnswerIsCutOff(t *testing.T) {
	var sent atomic.Int64
	r := follow(t, t.TempDir(), before(t, trustIn(grown(signed.New(t), 3), 1), func(w http.ResponseWriter, _ *http.Request, _, _ string) {
		for spaces := bytes.Repeat([]byte{' '}, 1<<20); sent.Add(1) < 100; {
			if _, err := w.Write(spaces); err != nil {
				return
			}
		}
	}))
	r.awaitTip(3)
	require.Less(t, sent.Load(), int64(100))
	require.True(t, r.log.Has("too large"))
}

func TestAServerThatHangsIsLeftAndNotAskedAgainSoon(t *testing.T) {
	t.Parallel()
	var asked atomic.Int64
	chain := grown(signed.New(t), 3)
	r := follow(t, t.TempDir(), before(t, trustIn(chain, 1), func(_ http.ResponseWriter, request *http.Request, method, _ string) {
		// Old headers go round the servers on their own.
		if method != "blockchain" {
			asked.Add(1)
		}
		<-request.Context().Done()
	}))
	r.awaitTip(3)
	// So many looks at a chain without new blocks outlast a server's turn.
	r.await(func() bool { return asked.Load() > 1 || chain.Requests("header") > int(maxSilence/minPoll)+1 })
	require.EqualValues(t, 1, asked.Load())
}

func TestAnAttemptOfManyRequestsEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, servers := &Chain{logger: &signed.Log{}}, &rotation{servers: make([]server, 2)}
		_, err := c.attempt(t.Context(), servers, "a block", func(ctx context.Context, _ server) error {
			<-ctx.Done()
			return ctx.Err()
		})
		require.NoError(t, err)
		require.Equal(t, 1, servers.turn)
	})
}

func TestACommitOfAnotherHeightDeniesNoTrustedHash(t *testing.T) {
	chain := grown(signed.New(t), 3)
	trust := before(t, trustIn(chain, 2), func(w http.ResponseWriter, _ *http.Request, _, answer string) {
		response, err := http.Get(chain.URL + "/commit?height=3")
		if err == nil {
			defer response.Body.Close()
			other, _ := io.ReadAll(response.Body)
			id := regexp.MustCompile(`"id":-?\d+`)
			io.WriteString(w, id.ReplaceAllString(string(other), id.FindString(answer)))
		}
	})
	r := follow(t, t.TempDir(), trust)
	r.awaitTip(3)
	require.True(t, r.log.Has("gives block 3 for height 2"))
}

func TestValidatorsComeInPages(t *testing.T) {
	all, _ := types.RandValidatorSet(2*validatorsPerRequest+1, 1)
	mux := http.NewServeMux()
	rpcserver.RegisterRPCFuncs(mux, map[string]*rpcserver.RPCFunc{
		"validators": rpcserver.NewRPCFunc(func(_ *rpctypes.Context, _ *int64, page, perPage *int) (*coretypes.ResultValidators, error) {
			return &coretypes.ResultValidators{Validators: slices.Collect(slices.Chunk(all.Validators, *perPage))[*page-1]}, nil
		}, "height,page,per_page"),
	}, log.NewNopLogger())
	server := httptest.NewServer(mux)
	defer server.Close()
	servers, err := dial([]string{server.URL})
	require.NoError(t, err)
	fetched, err := fetchValidators(t.Context(), servers[0], 1, all.Size())
	require.NoError(t, err)
	require.Equal(t, all.Hash(), fetched.Hash())
}

func TestASlowServerIsLeft(t *testing.T) {
	t.Parallel()
	for _, slowMethod := range []string{"header", "blockchain"} {
		t.Run(slowMethod, func(t *testing.T) {
			t.Parallel()
			var asked atomic.Int64
			chain := signed.New(t)
			chain.Time = time.Now().UTC()
			r := follow(t, t.TempDir(), before(t, trustIn(grown(chain, 50), 1), func(w http.ResponseWriter, _ *http.Request, method, answer string) {
				if method == slowMethod {
					asked.Add(1)
					grown(chain, 1)
					time.Sleep(maxSilence)
				}
				io.WriteString(w, answer)
			}))
			r.KeepFrom(1)
			r.await(func() bool { return asked.Load() > 1 || (r.Tip().Height == 51 && !r.lacks(2)) })
			require.EqualValues(t, 1, asked.Load())
		})
	}
}

func TestAServerWhoseNewBlocksAreOldIsLeft(t *testing.T) {
	t.Parallel()
	const blocks = 1000
	chain, syncing := grown(signed.New(t), blocks), signed.New(t)
	syncing.Copy(chain, 1)
	var height atomic.Int64
	trust := before(t, trustIn(chain, 1, syncing), func(w http.ResponseWriter, _ *http.Request, method, answer string) {
		if method == "header" {
			syncing.Copy(chain, min(height.Add(1)+1, blocks-1))
		}
		io.WriteString(w, answer)
	})
	trust.Servers = []string{trust.Servers[0], chain.URL}
	follow(t, t.TempDir(), trust).awaitTip(blocks)
	require.Less(t, height.Load(), int64(blocks/2))
}

func TestAnAddressWorksOrIsRefusedAtOnce(t *testing.T) {
	chain := grown(signed.New(t), 2)
	trust, host := trustIn(chain, 1), strings.TrimPrefix(chain.URL, "http://")
	for _, address := range []string{host, " " + chain.URL + " ", chain.URL + "/", "HTTP://" + host, "tcp://" + host} {
		trust.Servers = []string{address}
		follow(t, t.TempDir(), trust).awaitTip(2)
	}
	for _, address := range []string{"", "htp://" + host, "ws://" + host, "http://", "http:/" + host, "http://user:secret@" + host + "x"} {
		_, err := dial([]string{address})
		require.ErrorContains(t, err, "--trust-rpc takes", address)
		require.NotContains(t, err.Error(), "secret")
	}
}
