package resp

import (
	"slices"
	"strconv"
)

// A Divider divides the bytes of a reply among several keys or commands. If the reply is an array with
// an element for each, as that of MGET or EXEC, each gets its element. Otherwise all get the same.
type Divider struct {
	parts   int
	total   int
	header  string // what is still to come of such an array's header
	differs bool   // the reply is something else
	scanner ReplyScanner
	sizes   []int
}

// NewDivider returns a divider for one reply, and at least one part.
func NewDivider(parts int) Divider {
	if parts == 1 {
		return Divider{parts: 1, differs: true}
	}
	return Divider{parts: parts, header: "*" + strconv.Itoa(parts) + "\r\n"}
}

// Add takes the next piece of the reply.
func (d *Divider) Add(piece []byte) {
	d.total += len(piece)
	n := min(len(d.header), len(piece))
	d.differs = d.differs || string(piece[:n]) != d.header[:n]
	d.header = d.header[n:]

	for piece = piece[n:]; len(piece) > 0 && !d.differs; {
		if !d.scanner.Inside() {
			d.sizes = append(d.sizes, 0)
		}
		taken, err := d.scanner.Scan(piece)
		d.differs = err != nil
		d.sizes[len(d.sizes)-1] += taken
		piece = piece[taken:]
	}
}

// Total returns the bytes of the reply so far.
func (d *Divider) Total() int { return d.total }

// Parts returns the bytes of each part. They may add up to a little less than Total.
func (d *Divider) Parts() []int {
	if d.differs || len(d.sizes) != d.parts {
		return slices.Repeat([]int{d.total / d.parts}, d.parts)
	}
	return d.sizes
}
