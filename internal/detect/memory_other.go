//go:build !linux

package detect

func preferHugePages([]byte) {}
