package detect

import "golang.org/x/sys/unix"

// reserve maps memory that the garbage collector neither scans nor counts
// towards its pace, which would otherwise let as much garbage again pile up.
func reserve(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err == nil {
		preferHugePages(memory)
	}
	return memory, err
}

func release(memory []byte) error { return unix.Munmap(memory) }
