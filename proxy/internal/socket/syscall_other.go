//go:build !linux

package socket

import "syscall"

func read(fd uintptr, buffer []byte) (int, error) { return syscall.Read(int(fd), buffer) }

func write(fd uintptr, data []byte) (int, error) { return syscall.Write(int(fd), data) }
