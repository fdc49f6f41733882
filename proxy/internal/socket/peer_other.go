//go:build !linux

package socket

import (
	"net"
	"time"
)

// unacknowledgedFor leaves it to the system's own limit on retransmissions.
func unacknowledgedFor(*net.TCPConn) time.Duration { return 0 }

func limitBackoff(*net.TCPConn) {}
