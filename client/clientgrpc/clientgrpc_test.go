package clientgrpc_test

import (
	"context"
	"net"
	"net/netip"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/clientgrpc"
	"github.com/hotkey/hotkey/client/clienttest"
	"github.com/hotkey/hotkey/internal/testkit"
)

// serve runs a limited health service, which has both a unary and a streaming method.
func serve(t *testing.T, c *client.Client, key clientgrpc.KeyFunc) grpc_health_v1.HealthClient {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	server := grpc.NewServer(
		grpc.UnaryInterceptor(clientgrpc.LimitUnary(c, key)), grpc.StreamInterceptor(clientgrpc.LimitStream(c, key)))
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }()
	t.Cleanup(server.Stop)

	conn, err := grpc.NewClient(l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	testkit.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return grpc_health_v1.NewHealthClient(conn)
}

func call(ctx context.Context, service grpc_health_v1.HealthClient) error {
	_, err := service.Check(ctx, &grpc_health_v1.HealthCheckRequest{})
	return err
}

func watch(ctx context.Context, service grpc_health_v1.HealthClient) error {
	stream, err := service.Watch(ctx, &grpc_health_v1.HealthCheckRequest{})
	if err != nil {
		return err
	}
	_, err = stream.Recv()
	return err
}

func expectRefusal(t *testing.T, err error) {
	t.Helper()
	refusal := status.Convert(err)
	if refusal.Code() != codes.ResourceExhausted || len(refusal.Details()) != 1 {
		t.Fatalf("got %v with %v, want RESOURCE_EXHAUSTED with a RetryInfo", err, refusal.Details())
	}
	if delay := refusal.Details()[0].(*errdetails.RetryInfo).GetRetryDelay().AsDuration(); delay < time.Minute {
		t.Errorf("a limit of 1/h asks for a wait of %v", delay)
	}
}

func TestCallsAndStreamsAreLimitedByTheirKeys(t *testing.T) {
	for match, key := range map[string]clientgrpc.KeyFunc{
		"ip:127.0.0.1":                   clientgrpc.ByAddress(),
		"ip:192.0.2.1":                   clientgrpc.ByAddress(netip.MustParsePrefix("127.0.0.0/8")),
		"user:ann":                       clientgrpc.ByHeader("user:", "X-User"),
		"route:/grpc.health.v1.Health/*": clientgrpc.ByRoute(),
	} {
		t.Run(match, func(t *testing.T) {
			ctx := metadata.AppendToOutgoingContext(t.Context(), "x-user", "ann", "x-forwarded-for", "192.0.2.9, 192.0.2.1")
			for _, send := range []func(context.Context, grpc_health_v1.HealthClient) error{call, watch} {
				c := clienttest.New(t, `[{match: "`+match+`", limit: 1/h}]`, client.Config{})
				service := serve(t, c.Client, key)
				testkit.Must(t, send(ctx, service))
				expectRefusal(t, send(ctx, service))
			}
		})
	}
}

func TestACallWithoutAKeyIsNotLimited(t *testing.T) {
	c := clienttest.New(t, `[{match: "*", limit: 1/h}]`, client.Config{})
	service := serve(t, c.Client, clientgrpc.ByHeader("user:", "x-user"))
	for range 3 {
		testkit.Must(t, call(t.Context(), service))
	}
}
