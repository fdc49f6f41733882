package traffic

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/proto"
)

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 2)) }

func read(bytes float64) Load {
	return Load{Uses: Count{Sum: 1}, Bytes: Count{Sum: bytes}, Proxied: 1, Largest: bytes}
}

func write() Load {
	return Load{Uses: Count{Sum: 1}, Writes: Count{Sum: 1}, Bytes: Count{Sum: 30}, Proxied: 1}
}

func named(groups []Group, name string) Group {
	for _, g := range groups {
		if g.Name == name {
			return g
		}
	}
	return Group{}
}

func expectNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > want*tolerance {
		t.Errorf("%s is %.1f, want %.1f within %.0f%%", what, got, want, 100*tolerance)
	}
}

// Carts and profiles alternate, in time and in the order of keys, which would defeat a sample with a fixed step.
func TestATwentiethIsMeasuredWithinFifteenPercent(t *testing.T) {
	const messages, perMessage = 4, 40_000 // the shortest window, of a busy instance
	for seed := range uint64(5) {
		random := seeded(seed)
		meter := NewMeter(2*SampleSize, random.Float64)
		var window []Row
		for message := range messages {
			for i := range perMessage {
				n := message*perMessage + i
				switch i % 20 {
				case 0:
					meter.Add(fmt.Sprint("user:", n/20, ":cart"), "a", write())
				case 1:
					meter.Add(fmt.Sprint("user:", n/20, ":profile"), "a", read(100))
				case 2:
					meter.Add(fmt.Sprint("session:", n), "b", read(100))
				default:
					meter.Add(fmt.Sprint("product:", n), "a", read(100))
				}
			}
			meter.Add("large", "a", read(1e6))
			window = append(window, Thin(meter.Take(), SampleSize, random.Float64)...)
		}

		const twentieth = messages * perMessage / 20
		rows := Merge(window)
		families := Families(rows)
		expectNear(t, "the profiles' uses", named(families, "user:*:profile").Uses.Sum, twentieth, 0.15)
		expectNear(t, "the profiles' bytes", named(families, "user:*:profile").Bytes.Sum, 100*twentieth, 0.15)
		expectNear(t, "the carts' writes", named(families, "user:*:cart").Writes.Sum, twentieth, 0.15)
		expectNear(t, "node b's uses", named(Nodes(rows), "b").Uses.Sum, twentieth, 0.15)
		if large := named(Keys(rows), "large"); large.Bytes != (Count{Sum: messages * 1e6}) || large.Uses.Sum != messages {
			t.Errorf("a rare, large value is not exact: %+v", large)
		}
		if scraper := named(families, "product:*"); scraper.BusiestUses >= 1 {
			t.Errorf("a key that was used once seems to have %v uses", scraper.BusiestUses)
		}
	}
}

func TestThinningIsUnbiased(t *testing.T) {
	const trials = 4000
	random := seeded(1)
	uses := []float64{1, 2, 3, 1, 8, 40, 1, 5, 2, 1}
	sums := map[string]float64{}
	for range trials {
		var rows []Row
		for i, n := range uses {
			rows = append(rows, Row{Key: fmt.Sprint(i), Load: Load{Uses: Count{Sum: n}}})
		}
		for _, r := range Thin(rows, 6, random.Float64) {
			sums[r.Key] += r.Uses.Sum / trials
		}
	}
	for i, n := range uses {
		expectNear(t, fmt.Sprint("the mean of key ", i), sums[fmt.Sprint(i)], n, 0.15)
	}
}

func TestLittleTrafficIsExact(t *testing.T) {
	meter := NewMeter(100, seeded(1).Float64)
	for range 3 {
		for i := range 90 {
			meter.Add(fmt.Sprint(i%30), "", read(10))
		}
		rows := Thin(meter.Take(), 50, seeded(1).Float64)
		if sum := Sum(rows); len(rows) != 30 || sum.Uses != (Count{Sum: 90}) || sum.Uses.Rough() {
			t.Fatalf("%d rows have %+v", len(rows), sum)
		}
	}
}

func TestAFloodOfLongKeysStaysBounded(t *testing.T) {
	const size, uses = 1000, 200_000
	random := seeded(1)
	key := strings.Repeat("x", proto.MaxKey)
	meter := NewMeter(size, random.Float64)
	for range uses {
		meter.Add(key, "", Load{Uses: Count{Sum: 1}})
	}

	rows := meter.Take()
	if text := len(rows) * len(key); text > 20*size*placeText {
		t.Errorf("it keeps %d bytes", text)
	}
	expectNear(t, "the uses", Sum(rows).Uses.Sum, uses, 0.5)
}

func TestImpossibleNumbersFromAPeerCountAsZero(t *testing.T) {
	nan, infinite := float32(math.NaN()), float32(math.Inf(1))
	sent := &proto.Load{Uses: new(float32(2)), Writes: new(float32(-1)), Bytes: &infinite, UsesVariance: &nan}
	if got := LoadOf(sent); got != (Load{Uses: Count{Sum: 2}}) {
		t.Errorf("got %+v", got)
	}
}

func TestALoadSurvivesTheWire(t *testing.T) {
	load := Load{Uses: Count{1, 2}, Writes: Count{3, 4}, Bytes: Count{5, 6}, Served: 7, Proxied: 8, Opaque: 9, Largest: 10}
	if got := LoadOf(load.Proto()); got != load {
		t.Errorf("got %+v", got)
	}
}
