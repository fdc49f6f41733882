package detect

// prefetch asks for lines of the memory that begins at first, and does not wait for them. It asks
// as their owner, which spares asking again for the write if another core has had a line.
//
//go:noescape
func prefetch(first *bucket, lines []line)
