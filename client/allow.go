package client

import (
	"math"
	"time"
)

// Allow says whether one request for key is within the limit of the key's rule, over all instances
// of the app. If not, it also says how long to wait before trying again. A key without a limit is always allowed.
//
// Allow decides from memory, and never waits. The limit holds on average, and is no quota to bill by: a flood is held back
// within a fraction of a second, and repays what got through. Without workers, each instance enforces the whole limit by itself.
// Until the client has read its rules, and after Close, everything is allowed.
//
// Allow does not count towards a threshold. If a key is both limited and cached, call Allow and then [Cache.Get].
func (c *Client) Allow(key string) (ok bool, retryAfter time.Duration) { return c.core().Allow(key, 1) }

// AllowN is Allow for a request that counts n times. One that counts more than
// the limit's burst is never allowed, and one that counts less than once always is.
func (c *Client) AllowN(key string, n int) (ok bool, retryAfter time.Duration) {
	if n < 1 {
		return true, 0
	}
	return c.core().Allow(key, min(int64(n), math.MaxInt32))
}
