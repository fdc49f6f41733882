// Package request is what the limiters for HTTP and gRPC share: the keys of a request, and the wait after a refusal.
package request

import (
	"crypto/sha256"
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// maxValue is how many bytes a sender can put into a key. A key that workers do not take escapes the fleet's limit.
	maxValue = 256
	// digestBytes is enough that nobody can find a value which shares another's key.
	digestBytes = 16
	// keptBytes leaves room for "#" and the digest in hexadecimal.
	keptBytes = maxValue - 1 - 2*digestBytes
	// ipv6Network is the size of the network that one subscriber commonly has.
	ipv6Network = 64
)

// Key returns prefix and value, or "" if value is empty. A value that is too long
// keeps its start, which rules match, and ends in a digest of the whole.
func Key(prefix, value string) string {
	if value == "" {
		return ""
	}
	if len(value) <= maxValue {
		return prefix + value
	}

	start := strings.ToValidUTF8(value[:keptBytes], "") // The cut may split a character.
	digest := sha256.Sum256([]byte(value))
	return prefix + start + "#" + hex.EncodeToString(digest[:digestBytes])
}

// Proxies are the networks whose word on a client's address counts.
type Proxies []netip.Prefix

// Trust copies networks, with those of IPv4-mapped addresses as IPv4, which is how addresses are compared.
func Trust(networks []netip.Prefix) Proxies {
	const mappingBits = 96
	proxies := slices.Clone(networks)
	for i, network := range proxies {
		if network.Addr().Is4In6() && network.Bits() >= mappingBits {
			proxies[i] = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappingBits)
		}
	}
	return proxies
}

// AddressKey returns the key of the client behind peer, given the lines of X-Forwarded-For.
// It returns "" if peer is not an IP address.
func (p Proxies) AddressKey(peer string, forwardedFor []string) string {
	address, ok := parseAddress(peer)
	if !ok {
		return ""
	}
	address = p.walk(address, forwardedFor)
	if nat64 := netip.PrefixFrom(netip.AddrFrom16([16]byte{1: 0x64, 2: 0xff, 3: 0x9b}), 96); nat64.Contains(address) {
		address, _ = netip.AddrFromSlice(address.AsSlice()[12:]) // or all IPv4 clients would share one /64
	}
	if address.Is4() {
		return "ip:" + address.String()
	}
	return "ip:" + netip.PrefixFrom(address, ipv6Network).Masked().String()
}

// walk goes from the right, as each proxy appends its peer, and all that is left of a stranger may be invented.
func (p Proxies) walk(address netip.Addr, forwardedFor []string) netip.Addr {
	for _, line := range slices.Backward(forwardedFor) {
		for end := len(line); end >= 0; {
			if !p.contain(address) {
				return address
			}
			comma := strings.LastIndexByte(line[:end], ',')
			previous, ok := parseAddress(line[comma+1 : end])
			if !ok {
				return address // To skip the entry would be to believe what the client wrote before it.
			}
			address = previous
			end = comma
		}
	}
	return address
}

func (p Proxies) contain(address netip.Addr) bool {
	return slices.ContainsFunc(p, func(network netip.Prefix) bool { return network.Contains(address) })
}

// parseAddress reads an address with or without a port, and gives each host one form.
func parseAddress(text string) (netip.Addr, bool) {
	text = strings.TrimSpace(text)
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap().WithZone(""), true
	}
	address, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return address.Unmap().WithZone(""), err == nil
}

// Spread lengthens wait at random, by up to a quarter or up to least if that is more,
// so that clients which were refused together do not return together.
func Spread(wait, least time.Duration) time.Duration {
	return wait + rand.N(max(wait/4, least))
}
