package harness

import (
	"fmt"

	"github.com/cometbft/cometbft/rpc/client"
	grpctypes "github.com/cosmos/cosmos-sdk/types/grpc"
	"github.com/cosmos/gogoproto/proto"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
)

// Route is one way to query a node. Baseapp builds the context of a query separately for each.
type Route struct {
	Name string
	// Ask returns the encoded answer, and fails the test on an error.
	Ask func(method string, request proto.Message, height int64) []byte
}

// Routes returns those by ABCI and by gRPC.
func (n *Node) Routes() []Route {
	byABCI := func(method string, request proto.Message, height int64) []byte {
		options := client.ABCIQueryOptions{Height: height}
		answer := Must(n.RPC.ABCIQueryWithOptions(n.Ctx, method, Must(proto.Marshal(request)), options)).Response
		require.True(n.T, answer.IsOK(), "%s at height %d, from %s by ABCI: %s", method, height, n.Name, answer.Log)
		return answer.Value
	}

	connection := Must(grpc.NewClient("passthrough:///"+n.GRPCHost, grpc.WithTransportCredentials(insecure.NewCredentials())))
	n.T.Cleanup(func() { connection.Close() })
	byGRPC := func(method string, request proto.Message, height int64) (answer []byte) {
		ctx := metadata.AppendToOutgoingContext(n.Ctx, grpctypes.GRPCBlockHeightHeader, fmt.Sprint(height))
		// The gRPC server starts later than CometBFT's.
		err := connection.Invoke(ctx, method, request, &answer, grpc.ForceCodec(undecoded{}), grpc.WaitForReady(true))
		require.NoError(n.T, err, "%s at height %d, from %s by gRPC", method, height, n.Name)
		return answer
	}
	return []Route{{n.Name + " by ABCI", byABCI}, {n.Name + " by gRPC", byGRPC}}
}

// undecoded is a gRPC codec that leaves an answer as its bytes.
type undecoded struct{}

func (undecoded) Name() string { return "proto" }

func (undecoded) Marshal(request any) ([]byte, error) { return proto.Marshal(request.(proto.Message)) }

func (undecoded) Unmarshal(data []byte, answer any) error {
	*answer.(*[]byte) = append([]byte(nil), data...)
	return nil
}
