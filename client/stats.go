package client

import "time"

// Stats describes a Client. Counts run from New.
type Stats struct {
	App string

	Uses      uint64 // of keys that match a rule
	HotHits   uint64 // uses that found their key hot
	CacheHits uint64 // keys that Get or GetMany served without loading them
	Loads     uint64 // calls of a load function

	DroppedUses    uint64 // not reported: buffers were full, no worker was connected, or the key was too long
	DroppedKeys    uint64 // pushes ignored because MaxHotKeys were hot
	DroppedChanges uint64 // changes that OnChange was too slow for

	// GapDrops counts the times that a hot key lost its value, if it had one,
	// because an invalidation may have been missed.
	GapDrops uint64

	// These count the requests that Allow and AllowN have decided on by a limit.
	Admitted      uint64
	Refused       uint64
	ShadowRefused uint64 // let through only because their limit is a shadow

	HotKeys int // hot now
	Rules   int // in force

	Ready     bool          // WaitReady would return at once
	Workers   int           // that should be connected
	Connected int           // that are connected
	EtcdStale time.Duration // for how long the client has been cut off from etcd; 0 while it is not
}

// Stats returns the client's counts and state.
func (c *Client) Stats() Stats { return Stats(c.core().Stats()) }
