//go:build !amd64

package detect

import "unsafe"

// prefetch loads lines of the memory that begins at first. In a loop this tight, the processor waits
// for all of them at once. It returns their sum only so that the compiler keeps the loads.
//
//go:noinline
func prefetch(first *bucket, lines []line) (sum uint16) {
	for _, number := range lines {
		sum += *(*uint16)(unsafe.Add(unsafe.Pointer(first), uintptr(number)*lineBytes))
	}
	return sum
}
