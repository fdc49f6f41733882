// Package clienthttp holds the requests of a net/http server to an app's rate limits.
//
//	limit := clienthttp.Limit(c, clienthttp.ByAddress())
//	server := &http.Server{Handler: limit(mux)}
//
// Keys are sent to workers, and operators see them in the console and in "hotkey top".
package clienthttp

import (
	"math"
	"net/http"
	"net/netip"
	"path"
	"strconv"
	"time"

	"github.com/hotkey/hotkey/client"
	"github.com/hotkey/hotkey/client/internal/request"
)

// A KeyFunc names the key that a request counts towards. A request with an empty key is not limited.
// Bound what you take from the request: a key over 4 KiB is limited by each instance alone, and not over the fleet.
type KeyFunc func(*http.Request) string

// Limit returns middleware that answers 429 to a request whose key is over its limit. Retry-After is in
// whole seconds, at least 1, and lengthened at random so that refused clients do not all return at once.
func Limit(c *client.Client, key KeyFunc) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(out http.ResponseWriter, in *http.Request) {
			if name := key(in); name != "" {
				if ok, retryAfter := c.Allow(name); !ok {
					refuse(out, retryAfter)
					return
				}
			}
			next.ServeHTTP(out, in)
		})
	}
}

func refuse(out http.ResponseWriter, retryAfter time.Duration) {
	// A spread of less than two seconds could vanish in the rounding.
	wait := request.Spread(retryAfter, 2*time.Second)
	seconds := max(int64(math.Ceil(wait.Seconds())), 1)
	out.Header().Set("Retry-After", strconv.FormatInt(seconds, 10))
	http.Error(out, "too many requests; try again later", http.StatusTooManyRequests)
}

// ByAddress keys a request by its client's address, as "ip:203.0.113.7", or for IPv6 by its
// network, as "ip:2001:db8::/64". A peer without an IP address, as on a Unix socket, is not limited.
//
// X-Forwarded-For counts only if the peer is among trustedProxies. The client is then its last entry that is not a
// trusted proxy. If that entry is not an address, the request counts towards the proxy that wrote it.
func ByAddress(trustedProxies ...netip.Prefix) KeyFunc {
	proxies := request.Trust(trustedProxies)
	return func(in *http.Request) string {
		return proxies.AddressKey(in.RemoteAddr, in.Header["X-Forwarded-For"])
	}
}

// ByHeader keys a request by prefix and the first value of a header: ByHeader("user:", "X-User") gives "user:ann".
// A value over 256 bytes is shortened, and ends in a digest. A request without the header is not limited.
//
// A client can send any value, so use a header that you have verified, or limit by address too.
// Operators can see keys, so for a secret write a KeyFunc that returns its digest or its owner.
func ByHeader(prefix, name string) KeyFunc {
	name = http.CanonicalHeaderKey(name)
	return func(in *http.Request) string { return request.Key(prefix, in.Header.Get(name)) }
}

// ByRoute keys a request by the pattern that an [http.ServeMux] has matched, as "route:GET /items/{id}".
// For that, wrap the handlers that you give the mux. In front of the mux there is no pattern yet, and the
// key is the cleaned path without its query, as "route:/items/7". A long path is shortened as in [ByHeader].
func ByRoute() KeyFunc {
	return func(in *http.Request) string {
		if in.Pattern != "" {
			return request.Key("route:", in.Pattern)
		}
		return request.Key("route:", path.Clean("/"+in.URL.Path))
	}
}
