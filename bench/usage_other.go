//go:build !linux

package bench

import "time"

// processUsage is known only on Linux. Elsewhere results leave costs out.
func processUsage(int) (cpu time.Duration, peak int64, err error) { return 0, 0, nil }

func ownPID() int { return 0 }

func bytesRead(int) int64 { return 0 }
