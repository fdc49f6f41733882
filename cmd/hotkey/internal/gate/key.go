package gate

import (
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/hotkey/hotkey/client/clienthttp"
)

// A Key is a valid value of --key, which says what a request counts towards.
type Key string

const (
	byAddress Key = "address"
	byRoute   Key = "route"

	headerPrefix = "header:"
)

// ParseKey reads "address", "route" or "header:NAME".
func ParseKey(text string) (Key, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	if text == headerPrefix+"host" {
		return "", fmt.Errorf("a check's Host names the gate; write %sx-forwarded-host", headerPrefix)
	}
	if !regexp.MustCompile(`^(address|route|header:[a-z0-9_.-]{1,100})$`).MatchString(text) {
		return "", fmt.Errorf("%q is not a key; write address, route or header:NAME", text)
	}
	return Key(text), nil
}

func (k Key) keyFunc(trustedProxies []netip.Prefix) clienthttp.KeyFunc {
	switch k {
	case byAddress:
		return clienthttp.ByAddress(trustedProxies...)
	case byRoute:
		return clienthttp.ByRoute()
	default:
		return clienthttp.ByHeader(string(k)+":", strings.TrimPrefix(string(k), headerPrefix))
	}
}
