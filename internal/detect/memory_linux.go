package detect

import "golang.org/x/sys/unix"

// With small pages, nearly every lookup would also miss the TLB. A kernel that refuses is only slower.
func preferHugePages(memory []byte) { _ = unix.Madvise(memory, unix.MADV_HUGEPAGE) }
