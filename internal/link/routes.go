package link

import "github.com/hotkey/hotkey/proto"

// Routes says which connection each key takes. It does not change.
type Routes struct {
	Up      []*Conn // the connections that keys go to
	Listed  int     // workers that should be connected
	Settled bool    // every listed worker has been tried
	Err     error   // why one of them is not connected

	shards []*Conn // one for each listed worker, nil if it is down
}

// For returns the connection for a key in its wire form, or nil if there is
// none. The keys of a worker that is down are spread over the others, and no other key moves.
func (r *Routes) For(key string) *Conn {
	if len(r.Up) == 0 {
		return nil
	}
	n := len(r.shards)
	if conn := r.shards[proto.Shard(key, n)]; conn != nil {
		return conn
	}

	// All keys of this shard have the same hash%n, so choose by hash/n instead.
	// With 4 workers of which 2 are up, shard 1 has the hashes 1, 5, 9 and 13.
	// Taking hash%2 would send them all to Up[1]; hash%8/4 gives 0, 1, 0 and 1.
	standIn := proto.Shard(key, n*len(r.Up)) / n
	return r.Up[standIn]
}
