//go:build !linux

package dev

import "syscall"

// Only Linux can do this. Elsewhere a benchmark that is killed outright leaves its children running.
func dieWithParent() *syscall.SysProcAttr { return nil }
