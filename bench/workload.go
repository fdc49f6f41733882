package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"time"

	"github.com/hotkey/hotkey/proto"
	"github.com/hotkey/hotkey/rules"
)

// A Workload says which keys are reported, and how they are framed.
type Workload string

// The workloads.
const (
	Zipf    Workload = "zipf"    // a few keys are very popular (s = 1.01); 100 a frame
	Uniform Workload = "uniform" // all keys alike
	Unique  Workload = "unique"  // no key twice
	Single  Workload = "single"  // Zipf, one a frame
)

const (
	reportsPerWrite = 800
	// A key is five bytes that choose its rule and nine that number it.
	prefixSize = 5
	sampleKey  = "sku__123456789"
)

// A generator makes full JD reports faster than a worker can read them, by
// writing keys and times into frames that are otherwise ready.
type generator struct {
	next     func() uint64
	prefixes []string
	perFrame int
	frames   map[string]*template // by app
}

type template struct {
	bytes []byte
	keyAt []int
	milli int64
}

func newGenerator(o LoadOptions) (*generator, error) {
	g := &generator{perFrame: 100, frames: map[string]*template{}, prefixes: []string{sampleKey[:prefixSize]}}
	if o.Rules > 1 {
		g.prefixes = make([]string, o.Rules)
		for i := range g.prefixes {
			g.prefixes[i] = fmt.Sprintf("s%04d", i)
		}
	}
	random, keys, n := rand.New(rand.NewPCG(1, 2)), uint64(max(1, o.Keys/o.Apps)), uint64(0)
	switch o.Workload {
	case Unique:
		g.next = func() uint64 { n++; return n }
	case Uniform:
		g.next = func() uint64 { return random.Uint64N(keys) }
	case Zipf, Single:
		// Drawing one costs about as much as counting it, so they are drawn beforehand.
		zipf, drawn := rand.NewZipf(random, 1.01, 1, keys-1), make([]uint32, min(1<<24, 16*keys))
		for i := range drawn {
			drawn[i] = uint32(zipf.Uint64())
		}
		g.next = func() uint64 {
			if n++; n == uint64(len(drawn)) {
				n = 0
			}
			return uint64(drawn[n])
		}
	default:
		return nil, fmt.Errorf("unknown workload %q; use zipf, uniform, unique or single", o.Workload)
	}
	if o.Workload == Single {
		g.perFrame = 1
	}
	return g, nil
}

// rules are out of reach, so that every report is counted and none suppressed.
func (g *generator) rules() (list []rules.Rule) {
	for _, prefix := range g.prefixes {
		list = append(list, rules.Rule{Key: prefix, Prefix: true, Interval: 2 * time.Second, Threshold: math.MaxInt32, Duration: time.Minute})
	}
	return list
}

func (g *generator) template(app string) *template {
	if t := g.frames[app]; t != nil {
		return t
	}
	t, batch := new(template), proto.NewBatch(proto.Type_REPORT, app)
	r := proto.Record{ID: []byte("0123456789abcdef0123456789abcdef"), Key: []byte(sampleKey), App: []byte(app), Time: time.Now().UnixMilli(), Count: 1}
	for range reportsPerWrite / g.perFrame {
		for range g.perFrame {
			batch.Add(&r)
		}
		t.bytes = append(t.bytes, batch.Take()...)
	}
	for at := 0; len(t.keyAt) < reportsPerWrite; at += len(sampleKey) {
		at += bytes.Index(t.bytes[at:], []byte(sampleKey))
		t.keyAt = append(t.keyAt, at)
	}
	g.frames[app] = t
	return t
}

// fill returns reportsPerWrite new reports, which are valid until the next call.
func (g *generator) fill(app string) []byte {
	t := g.template(app)
	if now := time.Now().UnixMilli(); now-t.milli > 20 {
		t.milli = now
		stamp := binary.AppendUvarint(nil, uint64(now))
		for _, at := range t.keyAt {
			copy(t.bytes[at-2-len(stamp):], stamp) // the key's tag and length lie between
		}
	}
	for _, at := range t.keyAt {
		n, key := g.next(), (*[len(sampleKey)]byte)(t.bytes[at:])
		if len(g.prefixes) > 1 {
			copy(key[:], g.prefixes[n%uint64(len(g.prefixes))])
		}
		// Spread 32 bits over eight bytes, a letter for every four.
		letters := n&0xffff | n&0xffff0000<<16
		letters = (letters | letters<<8) & 0x00ff00ff00ff00ff
		letters = (letters | letters<<4) & 0x0f0f0f0f0f0f0f0f
		key[prefixSize] = 'a' + byte(n>>32&15)
		binary.BigEndian.PutUint64(key[prefixSize+1:], letters+0x6161616161616161)
	}
	return t.bytes
}
