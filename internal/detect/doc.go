// Package detect counts keys in sliding windows and says when one turns hot.
// It does no I/O and starts no goroutines; time is an argument, measured from
// any fixed start.
//
// An event loop gathers reports in a [Batch] and hands it to the app's [Counter].
// That keeps no text and no pointers: a key is known by its fingerprint, and the
// report that makes it hot brings the text along.
//
// # Layout
//
// A Counter is cut into shards, each with a lock. A shard is a hash table of 16 KiB
// pages, which all apps draw from one [Arena]. A key can be in one of two buckets of
// its page, and a bucket is one cache line with four slots:
//
//	directory        a page of 256 buckets           a page of 256 wide windows
//	+--------+       +--------+--------+             +------------------------+
//	| id ..0 | ----> | left:  | right: |             | ten 32-bit counts, ... |
//	| id ..1 |       | even   | odd    |             | ...                    |
//	+--------+       +---|----+----|---+             +-----------^------------+
//	                     v         v                             |
//	            +------+---------+----------+------------------+ |
//	   bucket   | tags | expires | ids      | states           | |
//	            | 4×16 | 4×16    | 4×32 bit | 4×64 bit         | |
//	            +------+---------+----------+--|---------------+ |
//	                                           v                 |
//	            small   | check 23 | 0 | ten 4-bit counts    |   |
//	            wide    | check 23 | 1 | its window's number | --+
//
// Most keys are used a few times, so their whole window fits in their 16-byte slot.
// A key moves to a wide window when a slice's count passes 15, or when it turns hot
// and has a suppression to remember. Either way, its counts are exact.
//
// A full page splits in two. When no page is left, an app takes one from a larger
// app, and the largest evicts its own coldest keys.
//
// The files follow the picture: fingerprint.go, bucket.go, small.go and wide.go have the
// layouts, count.go the path of a report, and directory.go and pool.go the pages.
// invariants_test.go checks that all of it fits together.
package detect
