package node

import (
	"testing"

	"github.com/cosmos/cosmos-sdk/baseapp"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc"
)

func TestRouterOfAnotherLayoutIsLeftAlone(t *testing.T) {
	type routes = map[string]baseapp.GRPCQueryHandler
	known := routes{"/route": nil}
	for _, router := range []any{
		&struct{}{},
		&struct{ routes routes }{known},
		&struct {
			routes      map[string]func()
			serviceData []struct{ serviceDesc *grpc.ServiceDesc }
		}{},
		&struct {
			routes      routes
			serviceData []string
		}{known, []string{""}},
		&struct {
			routes      routes
			serviceData []struct{ serviceDesc grpc.ServiceDesc }
		}{known, make([]struct{ serviceDesc grpc.ServiceDesc }, 1)},
	} {
		require.ErrorContains(t, InterceptQueries(router, nil), "not one that memiavl knows")
		require.Nil(t, known["/route"])
	}
}
