package link

import "github.com/hotkey/hotkey/proto"

// KnowsLimits says whether the worker has announced that it holds keys to their limits.
func (c *Conn) KnowsLimits() bool { return c.knowsLimits.Load() }

// ForLimit returns the connection to the worker that has a key's bucket, or nil if there is none.
// That is the key's own worker, unless that one is JD's or older. Its keys are spread over the others.
func (r *Routes) ForLimit(key string) *Conn {
	conn := r.For(key)
	if conn == nil || conn.KnowsLimits() {
		return conn
	}
	if len(r.limiting) == 0 {
		return nil
	}
	return r.limiting[proto.Shard(key, len(r.limiting))]
}
