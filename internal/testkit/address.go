package testkit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
)

// FreeAddress returns a loopback address for a server that will be restarted.
// Its port is below those that the system hands out, so no other socket takes it meanwhile.
func FreeAddress(t testing.TB) string {
	t.Helper()
	const firstPort, ports = 12000, 20000
	for {
		port := firstPort + rand.N(ports)
		// The same port of UDP serves as a claim, so that no other test picks it while it is not in use.
		claim, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port})
		if err == nil {
			t.Cleanup(func() { _ = claim.Close() })
			err = tryPort(port)
		}
		if !errors.Is(err, syscall.EADDRINUSE) {
			Must(t, err)
			return fmt.Sprint("127.0.0.1:", port)
		}
	}
}

// tryPort binds a loopback port and lets it go.
//
// A process that a parallel test forked in between would keep the port until
// its exec, so forks wait. That rules out net.Listen, which takes the same lock on macOS.
func tryPort(port int) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()

	socket, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	defer func() { _ = syscall.Close(socket) }()
	return syscall.Bind(socket, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: port})
}
