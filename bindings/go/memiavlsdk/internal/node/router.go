package node

import (
	"context"
	"errors"
	"reflect"
	"slices"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cosmos/cosmos-sdk/baseapp"
	sdk "github.com/cosmos/cosmos-sdk/types"
	"google.golang.org/grpc"
)

// InterceptQueries lets adjust change the context of every query service that the router has so
// far, whether the query comes by ABCI or by gRPC.
//
// The router has no hook for that, and with depinject a chain never sees its services being
// registered. So this changes two private fields. If a fork has others, it changes nothing.
func InterceptQueries(router any, adjust func(sdk.Context) (sdk.Context, error)) error {
	errUnknown := errors.New("the query router of this SDK is not one that memiavl knows")
	fields := reflect.ValueOf(router).Elem()
	routes := privateField[map[string]baseapp.GRPCQueryHandler](fields, "routes")
	list := fields.FieldByName("serviceData")
	if routes == nil || list.Kind() != reflect.Slice {
		return errUnknown
	}
	services := make([]**grpc.ServiceDesc, list.Len())
	for i := range services {
		if services[i] = privateField[*grpc.ServiceDesc](list.Index(i), "serviceDesc"); services[i] == nil {
			return errUnknown
		}
	}
	// Baseapp registers one service by itself.
	if !slices.ContainsFunc(services, func(service **grpc.ServiceDesc) bool { return (*service).ServiceName != reflectionService }) {
		return errors.New("the application loads its store before it registers its query services")
	}
	for path, handler := range *routes {
		(*routes)[path] = interceptABCI(handler, adjust)
	}
	for _, service := range services {
		// The description is a global of the module's package, which other applications share.
		own := **service
		own.Methods = slices.Clone(own.Methods)
		for i, method := range own.Methods {
			own.Methods[i] = interceptGRPC(method, adjust)
		}
		*service = &own
	}
	return nil
}

const reflectionService = "cosmos.base.reflection.v1beta1.ReflectionService"

// privateField returns nil unless owner is a struct with such a field.
func privateField[T any](owner reflect.Value, name string) *T {
	if owner.Kind() != reflect.Struct || !owner.FieldByName(name).IsValid() {
		return nil
	}
	field := owner.FieldByName(name)
	pointer, _ := reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Interface().(*T)
	return pointer
}

func interceptABCI(handler baseapp.GRPCQueryHandler, adjust func(sdk.Context) (sdk.Context, error)) baseapp.GRPCQueryHandler {
	return func(ctx sdk.Context, request *abci.RequestQuery) (*abci.ResponseQuery, error) {
		ctx, err := adjust(ctx)
		if err != nil {
			return nil, err
		}
		return handler(ctx, request)
	}
}

// Baseapp makes the context in an interceptor, so ours goes between that one and the service.
func interceptGRPC(method grpc.MethodDesc, adjust func(sdk.Context) (sdk.Context, error)) grpc.MethodDesc {
	generated := method.Handler
	method.Handler = func(service any, ctx context.Context, decode func(any) error, outer grpc.UnaryServerInterceptor) (any, error) {
		if outer == nil {
			return generated(service, ctx, decode, nil)
		}
		return generated(service, ctx, decode, func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
			return outer(ctx, request, info, func(ctx context.Context, request any) (any, error) {
				adjusted, err := adjust(sdk.UnwrapSDKContext(ctx))
				if err != nil {
					return nil, err
				}
				// From SDK 0.54 on it is the context itself, and before that a value in gRPC's.
				if _, isItself := ctx.(sdk.Context); isItself {
					return handler(adjusted, request)
				}
				return handler(context.WithValue(ctx, sdk.SdkContextKey, adjusted), request)
			})
		})
	}
	return method
}
