// Package traffic takes a fair sample of an app's traffic, and sums it by key, family, node
// or hash tag. It does no I/O.
//
// Uses pass through up to three stages, each of which keeps a bounded number of rows:
//
//	uses ──▶ Meter ──▶ Thin ──▶ the worker's Meter and Thin ──▶ Keys, Families, Nodes, Tags
//	        (on an instance)
//
// At each stage a row survives by a chance that is in proportion to its uses, bytes or writes,
// whichever is the largest part of its total. A survivor is divided by that chance, so every
// sum is unbiased. A large value or a busy key always survives, and stays exact.
package traffic

import "math"

// A Count is a sum that may come from a sample.
type Count struct {
	Sum float64
	// Variance is that of Sum, as estimated from the sample. It is zero if Sum is exact.
	Variance float64
}

// Rough says whether the sum is off by more than a tenth at least once in 20 samples.
func (c Count) Rough() bool { return 2*math.Sqrt(c.Variance) > c.Sum/10 }

// AtLeast returns a cautious figure for the sum. It is below one use for a key that was picked once.
func (c Count) AtLeast() float64 { return max(0, c.Sum-math.Sqrt(c.Variance)) }

func (c Count) plus(other Count) Count {
	return Count{Sum: c.Sum + other.Sum, Variance: c.Variance + other.Variance}
}

func (c Count) times(factor float64) Count {
	return Count{Sum: c.Sum * factor, Variance: c.Variance * factor * factor}
}

// picked returns what c stands for, given that it has been picked by this chance (Horvitz and Thompson's estimate).
func (c Count) picked(chance float64) Count {
	sum := c.Sum / chance
	return Count{Sum: sum, Variance: c.Variance/chance + (1-chance)*sum*sum}
}

// A Load is what some uses amount to.
type Load struct {
	Uses   Count
	Writes Count // a part of Uses
	Bytes  Count // of commands and replies

	// These parts of Uses also say what is known of the others.
	Served  float64 // from memory
	Proxied float64 // only of these is it known whether they are writes
	Opaque  float64 // by Java and older clients, which tell nothing but the key

	Largest float64 // the longest reply, in bytes
}

// Plus returns the sum of two loads.
func (l Load) Plus(other Load) Load {
	return Load{
		Uses:    l.Uses.plus(other.Uses),
		Writes:  l.Writes.plus(other.Writes),
		Bytes:   l.Bytes.plus(other.Bytes),
		Served:  l.Served + other.Served,
		Proxied: l.Proxied + other.Proxied,
		Opaque:  l.Opaque + other.Opaque,
		Largest: max(l.Largest, other.Largest),
	}
}

// Times returns the load of factor times as many such uses. That turns counts into rates.
func (l Load) Times(factor float64) Load {
	return Load{
		Uses:    l.Uses.times(factor),
		Writes:  l.Writes.times(factor),
		Bytes:   l.Bytes.times(factor),
		Served:  l.Served * factor,
		Proxied: l.Proxied * factor,
		Opaque:  l.Opaque * factor,
		Largest: l.Largest,
	}
}

// Less returns what is left of l without a part of it. What is left only by rounding counts as zero, and Largest is not known.
func (l Load) Less(part Load) Load {
	less := func(whole, part float64) float64 {
		const rounding = 1e-5 // numbers are sent as float32
		if whole-part < whole*rounding {
			return 0
		}
		return whole - part
	}
	count := func(whole, part Count) Count {
		return Count{Sum: less(whole.Sum, part.Sum), Variance: less(whole.Variance, part.Variance)}
	}
	return Load{
		Uses:    count(l.Uses, part.Uses),
		Writes:  count(l.Writes, part.Writes),
		Bytes:   count(l.Bytes, part.Bytes),
		Served:  less(l.Served, part.Served),
		Proxied: less(l.Proxied, part.Proxied),
		Opaque:  less(l.Opaque, part.Opaque),
	}
}

// picked returns what l stands for, given that it has been picked by this chance.
func (l Load) picked(chance float64) Load {
	whole := l.Times(1 / chance)
	whole.Uses = l.Uses.picked(chance)
	whole.Writes = l.Writes.picked(chance)
	whole.Bytes = l.Bytes.picked(chance)
	return whole
}

// PartOf returns the largest part that l has of whole: of its uses, writes or bytes.
// That is infinite if l has something of which whole has nothing.
func (l *Load) PartOf(whole *Load) float64 {
	part := func(of, in float64) float64 {
		if of == 0 {
			return 0
		}
		return of / in
	}
	return max(part(l.Uses.Sum, whole.Uses.Sum), part(l.Writes.Sum, whole.Writes.Sum), part(l.Bytes.Sum, whole.Bytes.Sum))
}

// A Row is the load of one key on one node.
type Row struct {
	Key  string // empty for commands without one
	Node string // empty unless the uses went through a proxy
	Load
}

// Sum returns the load of all the rows.
func Sum(rows []Row) (sum Load) {
	for i := range rows {
		sum = sum.Plus(rows[i].Load)
	}
	return sum
}
