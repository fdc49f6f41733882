package instance

import (
	"math/rand/v2"
	"slices"
	"sync/atomic"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/traffic"
	"github.com/hotkey/hotkey/proto"
)

// An instance always counts its totals. It samples its traffic by key and node only while a worker says that someone is looking.
const (
	// meterSize is twice the most rows that are sent, so that the first stage of sampling adds little error.
	meterSize = 2 * traffic.SampleSize
	// rowsPerFrame keeps a frame of the longest keys within the limit, and keeps a worker's loop from decoding for long.
	rowsPerFrame = 512
)

// A trafficSample is what has been picked since the last message.
type trafficSample struct {
	wanted atomic.Bool
	meter  *traffic.Meter
}

// Observed says whether someone is looking at the traffic. Until then, callers need not call Observe.
func (in *Instance) Observed() bool { return in.sample.wanted.Load() }

// Observe offers uses for the sample. It does not count them. node is empty except in a proxy.
func (in *Instance) Observe(key, node string, load traffic.Load) {
	if len(key) > proto.MaxKey {
		key = ""
	}
	if in.unruled.wanted.Load() || in.hot.rules.Load().Match(key) != nil {
		in.sample.meter.Add(key, node, load)
	}
}

// CountProxied counts uses that went through a proxy, and those of them that were writes.
func (in *Instance) CountProxied(uses, writes int64) {
	in.counts.proxied.Add(uses)
	if writes > 0 {
		in.counts.writes.Add(writes)
	}
}

// CountBytes counts bytes of commands, replies or values.
func (in *Instance) CountBytes(n int64) { in.counts.bytes.Add(n) }

// followViewers starts or stops sampling, as the workers ask.
func (in *Instance) followViewers(routes *link.Routes) {
	// Every use reads these flags, so a needless store would cost each core a cache miss.
	set := func(flag *atomic.Bool, wanted bool) {
		if flag.Load() != wanted {
			flag.Store(wanted)
		}
	}
	set(&in.unruled.wanted, slices.ContainsFunc(routes.Up, (*link.Conn).WantsAllKeys))
	set(&in.sample.wanted, routes.TrafficRows() > 0)
}

// queueTraffic queues the sample since its last call. Each row goes to its key's worker.
func (s *usageSender) queueTraffic(routes *link.Routes) {
	rows := s.in.sample.meter.Take()
	size := min(routes.TrafficRows(), traffic.SampleSize)
	if size == 0 || len(rows) == 0 {
		return
	}

	set := s.in.hot.rules.Load()
	byWorker := map[*link.Conn][]*proto.TrafficRow{}
	for _, r := range traffic.Thin(rows, size, rand.Float64) {
		conn := routes.For(proto.EscapeKey(r.Key))
		if conn.TrafficRows() > 0 && (conn.WantsAllKeys() || set.Match(r.Key) != nil) {
			row := &proto.TrafficRow{Key: []byte(r.Key), Node: []byte(r.Node), Load: r.Proto()}
			byWorker[conn] = append(byWorker[conn], row)
		}
	}

	for conn, rows := range byWorker {
		var frames []byte
		for part := range slices.Chunk(rows, rowsPerFrame) {
			e := proto.NewEnvelope(proto.Type_EMPTY, "")
			e.Traffic = part
			// A worker that asks for this is ours and can read any frame, so a key may even hold the delimiter.
			frames, _ = pb.MarshalOptions{}.MarshalAppend(frames, e)
			frames = append(frames, proto.Delimiter...)
		}
		if conn.QueueUnlessBehind(frames) != nil {
			s.lost = true
		}
	}
}
