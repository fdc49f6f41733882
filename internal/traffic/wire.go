package traffic

import "github.com/hotkey/hotkey/proto"

// maxNumber is far above any real count or variance. Sums of such numbers stay finite.
const maxNumber = 1e30

// Proto returns l as it is sent, without its zeros.
func (l Load) Proto() *proto.Load {
	number := func(n float64) *float32 {
		if n == 0 {
			return nil
		}
		return new(float32(min(n, maxNumber)))
	}
	return &proto.Load{
		Uses:           number(l.Uses.Sum),
		Writes:         number(l.Writes.Sum),
		Bytes:          number(l.Bytes.Sum),
		UsesVariance:   number(l.Uses.Variance),
		WritesVariance: number(l.Writes.Variance),
		BytesVariance:  number(l.Bytes.Variance),
		Served:         number(l.Served),
		Proxied:        number(l.Proxied),
		Opaque:         number(l.Opaque),
		Largest:        number(l.Largest),
	}
}

// LoadOf returns the load that a peer has sent. An impossible number counts as zero.
func LoadOf(sent *proto.Load) Load {
	number := func(n float32) float64 {
		if n > 0 && n <= maxNumber { // and so is not NaN
			return float64(n)
		}
		return 0
	}
	return Load{
		Uses:    Count{Sum: number(sent.GetUses()), Variance: number(sent.GetUsesVariance())},
		Writes:  Count{Sum: number(sent.GetWrites()), Variance: number(sent.GetWritesVariance())},
		Bytes:   Count{Sum: number(sent.GetBytes()), Variance: number(sent.GetBytesVariance())},
		Served:  number(sent.GetServed()),
		Proxied: number(sent.GetProxied()),
		Opaque:  number(sent.GetOpaque()),
		Largest: number(sent.GetLargest()),
	}
}
