//go:build !linux

package socket

import (
	"net"
	"time"
)

// unacknowledgedFor returns 0, which leaves detecting a dead host to the system's limit on retransmissions.
func unacknowledgedFor(*net.TCPConn) time.Duration { return 0 }

func limitBackoff(*net.TCPConn) {}
