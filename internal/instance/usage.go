package instance

import (
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hotkey/hotkey/internal/link"
	"github.com/hotkey/hotkey/internal/sample"
	"github.com/hotkey/hotkey/proto"
)

// Workers rank keys by the reports that they get. A client reports few uses of hot keys
// and none of keys without a rule, so it sends those uses in separate messages, as usage.
const (
	usageEvery = 500 * time.Millisecond
	// The approximate limits on the keys sent at a time. Beyond them, the busiest
	// keys and a sample of the rest are sent.
	maxHotUsage     = 2048
	maxUnruledUsage = 256
	// Halve the sampling rate of keys without a rule after this many sampled uses between two messages.
	unruledPerStep = 16384
	maxUnruledText = 4 << 20
)

// unruledUses counts the uses of keys without a rule, but only while some worker asks for all keys.
type unruledUses struct {
	wanted atomic.Bool
	shift  atomic.Int32 // one call in 2^shift is counted

	mu      sync.Mutex
	counts  map[string]*int64
	counted int
	text    int
}

func (u *unruledUses) add(key string, count int64) {
	step := int64(1) << u.shift.Load()
	if (step > 1 && rand.Int64N(step) != 0) || len(key) > proto.MaxKey {
		return
	}

	u.mu.Lock()
	defer u.mu.Unlock()
	u.counted++
	if u.counted%unruledPerStep == 0 {
		u.shift.Add(1)
	}
	if u.counts[key] == nil {
		if u.text+len(key) > maxUnruledText {
			return
		}
		if u.counts == nil {
			u.counts = map[string]*int64{}
		}
		u.counts[strings.Clone(key)] = new(int64)
		u.text += len(key)
	}
	*u.counts[key] += count * step
}

// take returns the counts since the last take, and the largest sampling step: one call in step was counted.
func (u *unruledUses) take() (counts map[string]int64, step int64) {
	u.mu.Lock()
	taken := u.counts
	step = 1 << u.shift.Load()
	if u.counted < unruledPerStep/4 {
		u.shift.Store(max(0, u.shift.Load()-2))
	}
	u.counts, u.counted, u.text = nil, 0, 0
	u.mu.Unlock()

	counts = make(map[string]int64, len(taken))
	for key, count := range taken {
		counts[key] = *count
	}
	return counts, step
}

// A usageSender sends usage to the workers, for their rankings. It belongs to the reporter.
type usageSender struct {
	in  *Instance
	hot map[string]int64 // uses of hot keys since the last message

	// The batches are used again for as long as the routes stay the same.
	routes  *link.Routes
	batches map[*link.Conn]*proto.Batch

	// The client's counts at the last message.
	totals  totals
	dropped int64

	lost bool // some uses have not been sent, and no worker has been told so yet
}

// queue queues the usage since its last call, the sample of the traffic, and the totals.
func (s *usageSender) queue(routes *link.Routes) {
	in := s.in
	if routes != s.routes {
		s.routes = routes
		s.batches = map[*link.Conn]*proto.Batch{}
	}
	batches := s.batches
	record := proto.Record{Time: time.Now().UnixMilli()}
	add := func(key string, uses, step int64) {
		key = proto.EscapeKey(key)
		conn := routes.For(key)
		if conn == nil {
			s.lost = true
			return
		}
		if !conn.Ranks() {
			return // a ranking lists this worker as missing
		}
		if batches[conn] == nil {
			batches[conn] = proto.NewBatch(proto.Type_USAGE, "")
		}
		record.Key = append(record.Key[:0], key...)
		record.Count, record.Step = uses, step
		batches[conn].Add(&record)
	}

	thin(s.hot, maxHotUsage, 1, add)
	clear(s.hot)
	if counts, step := in.unruled.take(); in.unruled.wanted.Load() {
		thin(counts, maxUnruledUsage, step, add)
	}
	for conn, batch := range batches {
		if frames := batch.Flush(); len(frames) > 0 && conn.Queue(frames) != nil { // no retry, which would add load to a worker that is behind
			s.lost = true
		}
	}
	s.queueTraffic(routes)
	s.queueTotals(routes)
}

// thin samples about limit of the counts, and passes them to add. step is the sampling step already applied to them.
func thin(counts map[string]int64, limit int, step int64, add func(key string, uses, step int64)) {
	var sampler sample.Sampler
	sampler.SetStep(stepFor(counts, limit))
	for key, count := range counts {
		if !sampler.Skips(count) {
			uses, ownStep := sampler.Pick(count)
			add(key, uses, max(step, ownStep))
		}
	}
}

// stepFor returns the smallest step at which a sampler picks no more than limit of the counts, on average.
func stepFor(counts map[string]int64, limit int) int64 {
	if len(counts) <= limit {
		return 1
	}
	sorted := slices.Sorted(maps.Values(counts))
	var rest float64
	for _, count := range sorted {
		rest += float64(count)
	}

	// A count of at least the step is always picked, and takes one place. The smaller
	// counts are sampled for the rest.
	places := limit
	for _, count := range slices.Backward(sorted) {
		if float64(count) < rest/float64(places) || places == 1 {
			break
		}
		rest -= float64(count)
		places--
	}
	return int64(math.Ceil(rest / float64(places)))
}
