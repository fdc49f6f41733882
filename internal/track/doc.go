// Package track keeps the promise that a confirmed drop, which is an invalidation
// or a removal, takes effect on every instance within 10 s. It does no I/O and takes
// no lock: a [Tracker] is fed with times and messages, so faults can be simulated.
//
// # Workers
//
// The roster is the list of an app's workers in etcd. A key's owner is the worker
// that the roster shards the key to. An instance has each worker in one of five states:
//
//	      welcome             pong              pong              goodbye
//	down ---------> unsure <--------> sure ----------> leaving ----------> stopped
//	 ^                |                |                  |
//	 +----------------+----------------+------------------+
//	                    connection lost
//
// A worker is sure while it has renewed its lease within [SureFor] and follows etcd. A stop may skip states.
// A worker that is down or stopped is forgotten once it has left the roster. If its listing
// does not name its process, a goodbye leaves it down, as a successor may start at any time.
//
// # Readers
//
// A worker numbers its drops, and a pong says how many it has accepted. Once those drops have
// arrived, the instance has heard the worker, that is, has all its drops, up to the time of the ping:
//
//	instance:  ping at 10.0 ............................ heard up to 10.0
//	worker:                  pong "accepted 7" ... drop 7, "progress 7"
//
// The time after that is a gap, in which drops may have been missed. A later pong, a replay after
// reconnecting or a goodbye closes the gap without any reload. A cached value is dropped once it has
// been in a gap for 9 s, or as soon as nothing can close the gap any more. There are three kinds of gap:
//
//   - A worker's gap covers the keys that it owns, or all keys if the roster has changed meanwhile.
//   - Any time in which two workers are both unheard is a gap for all keys.
//   - The time since the roster was last known to be current is a gap for all keys.
//
// # Senders
//
// A drop is confirmed only if an instance that misses it has a gap that covers its key.
// So it must have been accepted:
//
//   - by the key's owner, which is sure: an instance that misses it has the first kind of gap;
//   - or by two other workers that are sure: an instance that misses both has the second kind;
//   - or by every running worker of the roster, not all leaving: an instance that hears none has the third kind.
//
// A drop by pattern has no owner, so it needs the second or the third.
//
// docs/client.md lists what this cannot guarantee, under "Staleness".
package track
