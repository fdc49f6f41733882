// Package clientgrpc holds the calls of a gRPC server to an app's rate limits.
//
//	server := grpc.NewServer(
//		grpc.ChainUnaryInterceptor(clientgrpc.LimitUnary(c, clientgrpc.ByAddress())),
//		grpc.ChainStreamInterceptor(clientgrpc.LimitStream(c, clientgrpc.ByAddress())),
//	)
//
// Keys are sent to workers, and operators see them in the console and in "hotkey top".
package clientgrpc

import (
	"context"
	"net/netip"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/internal/request"
)

// leastSpread keeps clients with very short waits apart too.
const leastSpread = 100 * time.Millisecond

// A KeyFunc names the key that a call of a method, such as "/shop.Cart/Add", counts towards. A call with an empty key is
// not limited. Bound what you take from the call: a key over 4 KiB is limited by each instance alone, and not over the fleet.
type KeyFunc func(ctx context.Context, method string) string

// LimitUnary returns an interceptor that answers RESOURCE_EXHAUSTED to a call whose key is over its limit. The status
// has a RetryInfo, whose delay is lengthened at random so that refused clients do not all return at once.
func LimitUnary(c *client.Client, key KeyFunc) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, in any, info *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		if err := check(c, key(ctx, info.FullMethod)); err != nil {
			return nil, err
		}
		return next(ctx, in)
	}
}

// LimitStream is [LimitUnary] for streams. A stream counts once, when it opens, and its messages are not limited.
func LimitStream(c *client.Client, key KeyFunc) grpc.StreamServerInterceptor {
	return func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, next grpc.StreamHandler) error {
		if err := check(c, key(stream.Context(), info.FullMethod)); err != nil {
			return err
		}
		return next(server, stream)
	}
}

// check returns the status of a refusal, or nil.
func check(c *client.Client, key string) error {
	if key == "" {
		return nil
	}
	ok, retryAfter := c.Allow(key)
	if ok {
		return nil
	}

	refusal := status.New(codes.ResourceExhausted, "too many requests; try again later")
	delay := durationpb.New(request.Spread(retryAfter, leastSpread))
	detailed, err := refusal.WithDetails(&errdetails.RetryInfo{RetryDelay: delay})
	if err != nil {
		return refusal.Err()
	}
	return detailed.Err()
}

// ByAddress keys a call by its client's address, as "ip:203.0.113.7", or for IPv6 by its
// network, as "ip:2001:db8::/64". A peer without an IP address, as on a Unix socket, is not limited.
//
// The metadata x-forwarded-for counts only if the peer is among trustedProxies. The client is then its last entry that
// is not a trusted proxy. If that entry is not an address, the call counts towards the proxy that wrote it.
func ByAddress(trustedProxies ...netip.Prefix) KeyFunc {
	proxies := request.Trust(trustedProxies)
	return func(ctx context.Context, _ string) string {
		caller, ok := peer.FromContext(ctx)
		if !ok || caller.Addr == nil {
			return ""
		}
		return proxies.AddressKey(caller.Addr.String(), metadata.ValueFromIncomingContext(ctx, "x-forwarded-for"))
	}
}

// ByHeader keys a call by prefix and the first value of a name in its metadata: ByHeader("user:", "x-user") gives
// "user:ann". A value over 256 bytes is shortened, and ends in a digest. A call without the name is not limited.
//
// A client can send any value, so use one that you have verified, or limit by address too.
// Operators can see keys, so for a secret write a KeyFunc that returns its digest or its owner.
func ByHeader(prefix, name string) KeyFunc {
	return func(ctx context.Context, _ string) string {
		values := metadata.ValueFromIncomingContext(ctx, name)
		if len(values) == 0 {
			return ""
		}
		return request.Key(prefix, values[0])
	}
}

// ByRoute keys a call by its method, as "route:/shop.Cart/Add".
func ByRoute() KeyFunc {
	return func(_ context.Context, method string) string { return request.Key("route:", method) }
}
