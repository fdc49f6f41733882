package socket

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// unacknowledgedFor returns for how long the peer's host has ignored what is sent to it, or 0.
//
// TCP_USER_TIMEOUT would not do. It also ends a connection whose peer's host
// answers with a zero window, as when a long pipeline waits behind a slow script.
func unacknowledgedFor(conn *net.TCPConn) time.Duration {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0
	}
	var silence time.Duration
	_ = raw.Control(func(fd uintptr) { // it fails only once the connection is closed
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		// One zero-window probe may still be in flight. An answer resets the count.
		if err == nil && (info.Retransmits > 0 || info.Probes > 1) {
			silence = time.Duration(info.Last_ack_recv) * time.Millisecond
		}
	})
	return silence
}

// limitBackoff keeps zero-window probes from growing minutes apart, which would hide a host's death.
func limitBackoff(conn *net.TCPConn) {
	const tcpRTOMaxMS, milliseconds = 44, 3000
	if raw, err := conn.SyscallConn(); err == nil {
		// Linux before 6.15 refuses the option.
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, tcpRTOMaxMS, milliseconds) })
	}
}
