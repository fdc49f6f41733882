package bench

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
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
	// A key is five bytes that choose its rule and nine that number it. Padding follows in a longer one.
	prefixSize = 5
	sampleKey  = "sku__123456789"

	// maxStampAge is how old, in milliseconds, the time in a report may be when it is sent.
	maxStampAge = 20
	// maxZipfDraws is the length at which a Zipf sequence repeats.
	maxZipfDraws = 1 << 24
	// mixedTemplates is how many orders of lengths and counts take turns, over all apps.
	// The worker's processor would learn a single order, and predict its branches.
	mixedTemplates = 16
)

// A generator makes reports faster than a worker can read them, by
// writing keys and times into frames that are otherwise ready.
type generator struct {
	nextKey         func() uint64
	prefixes        []string // one for each rule
	lengths, counts []int
	reportsPerFrame int
	packed          bool
	random          *rand.Rand
	templatesPerApp int
	templates       map[string][]*template // by app
}

// A template is the frames of one write.
type template struct {
	bytes       []byte
	keyOffsets  []int
	timeOffsets []int
	stampedAt   int64 // the time in its reports, in Unix milliseconds
}

func newGenerator(o LoadOptions) (*generator, error) {
	lengths, err := o.KeyLengths.keyLengths()
	if err != nil {
		return nil, err
	}
	counts, err := o.Counts.counts()
	if err != nil {
		return nil, err
	}

	// Each number makes one key of each length.
	distinctLengths := len(slices.Compact(slices.Sorted(slices.Values(lengths))))
	nextKey, err := keySequence(o.Workload, uint64(max(1, o.Keys/o.Apps/distinctLengths)))
	if err != nil {
		return nil, err
	}

	g := &generator{
		nextKey:         nextKey,
		prefixes:        keyPrefixes(o.Rules),
		lengths:         lengths,
		counts:          counts,
		reportsPerFrame: 100,
		packed:          o.Packed,
		random:          rand.New(rand.NewPCG(3, 4)),
		templatesPerApp: 1,
		templates:       map[string][]*template{},
	}
	if len(lengths) > 1 || len(counts) > 1 {
		g.templatesPerApp = max(1, mixedTemplates/o.Apps)
	}
	if o.Workload == Single {
		g.reportsPerFrame = 1
	}
	return g, nil
}

func keyPrefixes(n int) []string {
	if n <= 1 {
		return []string{sampleKey[:prefixSize]}
	}

	prefixes := make([]string, n)
	for i := range prefixes {
		prefixes[i] = fmt.Sprintf("s%04d", i)
	}
	return prefixes
}

// keySequence returns a function that gives the number of each next key. It is the same in every run.
func keySequence(workload Workload, keys uint64) (func() uint64, error) {
	random := rand.New(rand.NewPCG(1, 2))
	switch workload {
	case Unique:
		var n uint64
		return func() uint64 {
			n++
			return n
		}, nil
	case Uniform:
		return func() uint64 { return random.Uint64N(keys) }, nil
	case Zipf, Single:
		return zipfSequence(random, keys), nil
	default:
		return nil, fmt.Errorf("unknown workload %q; use zipf, uniform, unique or single", workload)
	}
}

// zipfSequence draws its numbers beforehand, because drawing one costs about as much as counting it.
func zipfSequence(random *rand.Rand, keys uint64) func() uint64 {
	zipf := rand.NewZipf(random, 1.01, 1, keys-1)
	drawn := make([]uint32, min(maxZipfDraws, 16*keys))
	for i := range drawn {
		drawn[i] = uint32(zipf.Uint64())
	}

	i := 0
	return func() uint64 {
		i++
		if i == len(drawn) {
			i = 0
		}
		return uint64(drawn[i])
	}
}

// unreachableRules returns rules whose thresholds are out of reach, so that every report is counted and none suppressed.
func unreachableRules(prefixes []string) []rules.Rule {
	var list []rules.Rule
	for _, prefix := range prefixes {
		list = append(list, rules.Rule{
			Key:       prefix,
			Prefix:    true,
			Interval:  2 * time.Second,
			Threshold: math.MaxInt32,
			Duration:  time.Minute,
		})
	}
	return list
}

// fill returns reportsPerWrite new reports, which are valid until the next call.
func (g *generator) fill(app string) []byte {
	t := g.nextTemplate(app)
	if now := time.Now().UnixMilli(); now-t.stampedAt > maxStampAge {
		t.stamp(now)
	}

	for _, offset := range t.keyOffsets {
		n := g.nextKey()
		key := (*[len(sampleKey)]byte)(t.bytes[offset:])
		if len(g.prefixes) > 1 {
			copy(key[:], g.prefixes[n%uint64(len(g.prefixes))])
		}
		key[prefixSize] = 'a' + byte(n>>32&0xf)
		binary.BigEndian.PutUint64(key[prefixSize+1:], toLetters(n))
	}
	return t.bytes
}

// toLetters writes the low 32 bits of n as eight letters from a to p, one for every four bits.
// The comments follow n = 0x12345678.
func toLetters(n uint64) uint64 {
	n = (n & 0xffff) | (n&0xffff0000)<<16 // 0x0000123400005678
	n = (n | n<<8) & 0x00ff00ff00ff00ff   // 0x0012003400560078
	n = (n | n<<4) & 0x0f0f0f0f0f0f0f0f   // 0x0102030405060708
	return n + 0x6161616161616161         // "bcdefghi"
}

func (g *generator) nextTemplate(app string) *template {
	for len(g.templates[app]) < g.templatesPerApp {
		g.templates[app] = append(g.templates[app], g.newTemplate(app))
	}
	return g.templates[app][g.random.IntN(g.templatesPerApp)]
}

func (g *generator) newTemplate(app string) *template {
	record := proto.Record{
		ID:   []byte("0123456789abcdef0123456789abcdef"),
		App:  []byte(app),
		Time: time.Now().UnixMilli(),
	}
	full, packed := proto.NewBatch(proto.Type_REPORT, app), new(proto.PackedBatch)
	add, flush := full.Add, full.Flush
	if g.packed {
		add, flush = packed.Add, packed.Flush
	}

	t := new(template)
	lengths := deal(g.random, g.lengths, reportsPerWrite)
	counts := deal(g.random, g.counts, reportsPerWrite)
	for i := range reportsPerWrite {
		record.Key = []byte(padKey(sampleKey, lengths[i]))
		record.Count = int64(counts[i])
		add(&record)
		if (i+1)%g.reportsPerFrame == 0 {
			t.bytes = append(t.bytes, flush()...)
		}
	}
	t.keyOffsets = offsetsOf([]byte(sampleKey), t.bytes)
	t.timeOffsets = offsetsOf(binary.AppendUvarint(nil, uint64(record.Time)), t.bytes)
	return t
}

// offsetsOf returns every place at which part occurs in whole.
func offsetsOf(part, whole []byte) (offsets []int) {
	for offset := 0; ; offset += len(part) {
		skipped := bytes.Index(whole[offset:], part)
		if skipped < 0 {
			return offsets
		}
		offset += skipped
		offsets = append(offsets, offset)
	}
}

// stamp sets the time of every report.
func (t *template) stamp(now int64) {
	t.stampedAt = now
	varint := binary.AppendUvarint(nil, uint64(now))
	for _, offset := range t.timeOffsets {
		copy(t.bytes[offset:], varint)
	}
}
