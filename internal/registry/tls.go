package registry

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
)

// WithTLS returns config, changed to ask get for the TLS settings of each new connection.
// If get is nil, it returns config as it is.
func WithTLS(config clientv3.Config, get func() *tls.Config) clientv3.Config {
	if get == nil {
		return config
	}
	config.TLS = cmp.Or(get(), new(tls.Config)) // so that Open refuses an http:// endpoint

	// etcd's client puts these options after its own, so they win.
	changing := changingTLS{TransportCredentials: credentials.NewTLS(config.TLS), get: get}
	config.DialOptions = append(slices.Clip(config.DialOptions), grpc.WithTransportCredentials(changing))
	return config
}

// changingTLS is gRPC's own TLS, made anew for each handshake.
type changingTLS struct {
	credentials.TransportCredentials
	get func() *tls.Config
}

func (c changingTLS) ClientHandshake(
	ctx context.Context, authority string, conn net.Conn,
) (net.Conn, credentials.AuthInfo, error) {
	return credentials.NewTLS(c.get()).ClientHandshake(ctx, authority, conn)
}

func (c changingTLS) Clone() credentials.TransportCredentials {
	return changingTLS{TransportCredentials: c.TransportCredentials.Clone(), get: c.get}
}
