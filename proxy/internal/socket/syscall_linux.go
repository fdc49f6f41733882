package socket

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sockets never block, so the scheduler need not be told of these calls. Telling
// it wakes its monitor thread, which then costs a tenth of the proxy's time.
//
// Unlike read and write, recvfrom and sendto skip the kernel's checks for files.

func read(fd uintptr, buffer []byte) (int, error) { return transfer(unix.SYS_RECVFROM, fd, buffer) }

func write(fd uintptr, data []byte) (int, error) { return transfer(unix.SYS_SENDTO, fd, data) }

func transfer(call, fd uintptr, data []byte) (int, error) {
	n, _, errno := syscall.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), 0, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
