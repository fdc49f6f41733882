package socket

import (
	"syscall"
	"unsafe"
)

// The sockets never block, so the scheduler need not be told of these calls. Telling
// it wakes its monitor thread, which then costs a tenth of the proxy's time.

func read(fd uintptr, buffer []byte) (int, error) { return transfer(syscall.SYS_READ, fd, buffer) }

func write(fd uintptr, data []byte) (int, error) { return transfer(syscall.SYS_WRITE, fd, data) }

func transfer(call, fd uintptr, data []byte) (int, error) {
	n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}
