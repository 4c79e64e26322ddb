package wasmd

import (
	"fmt"

	"github.com/cometbft/cometbft/rpc/client"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"memiavl/bindings/go/tests/network/harness"
)

// route is one way to query a node. Baseapp builds the context of a query separately for each.
type route struct {
	name string
	// ask returns the encoded answer, and fails the test on an error.
	ask func(q question, height int64) []byte
}

func routesTo(n *harness.Node) []route {
	byABCI := func(q question, height int64) []byte {
		options := client.ABCIQueryOptions{Height: height}
		answer := harness.Must(n.RPC.ABCIQueryWithOptions(n.Ctx, q.method, harness.Must(proto.Marshal(q.request)), options)).Response
		require.True(n.T, answer.IsOK(), "%s at height %d, from %s by ABCI: %s", q.method, height, n.Name, answer.Log)
		return answer.Value
	}

	connection := harness.Must(grpc.NewClient("passthrough:///"+n.GRPCHost, grpc.WithTransportCredentials(insecure.NewCredentials())))
	n.T.Cleanup(func() { connection.Close() })
	byGRPC := func(q question, height int64) (answer []byte) {
		ctx := metadata.AppendToOutgoingContext(n.Ctx, grpctypes.GRPCBlockHeightHeader, fmt.Sprint(height))
		// The gRPC server starts later than CometBFT's.
		err := connection.Invoke(ctx, q.method, q.request, &answer, grpc.ForceCodec(undecoded{}), grpc.WaitForReady(true))
		require.NoError(n.T, err, "%s at height %d, from %s by gRPC", q.method, height, n.Name)
		return answer
	}
	return []route{{n.Name + " by ABCI", byABCI}, {n.Name + " by gRPC", byGRPC}}
}

// undecoded is a gRPC codec that leaves an answer as its bytes.
type undecoded struct{}

func (undecoded) Name() string { return "proto" }

func (undecoded) Marshal(request any) ([]byte, error) { return proto.Marshal(request.(proto.Message)) }

func (undecoded) Unmarshal(data []byte, answer any) error {
	*answer.(*[]byte) = append([]byte(nil), data...)
	return nil
}
