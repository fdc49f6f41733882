package ratelimit

import (
	"errors"
	"math"
	"time"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
)

const (
	// A frame is closed at this many bytes of keys, or this many keys.
	fullText = 256 << 10
	fullKeys = 4096
	// maxCount keeps a faulty client's counts from overflowing.
	maxCount = 1 << 40
)

// ErrMalformed means that the lists of a message do not fit each other.
var ErrMalformed = errors.New("the lists of a message about limits do not fit each other")

// appendFrame encodes a message for a peer that knows limits. That can read any frame, so a key may even hold the delimiter.
func appendFrame(frames []byte, e *proto.Envelope) []byte {
	frames, _ = pb.MarshalOptions{}.MarshalAppend(frames, e) // It has no required field.
	return append(frames, proto.Delimiter...)
}

// eachKey passes visit each key of a message, if the other lists have these lengths too.
func eachKey(text []byte, lengths []uint32, visit func(i int, key []byte), otherLengths ...int) error {
	for _, n := range otherLengths {
		if n != len(lengths) {
			return ErrMalformed
		}
	}
	for i, n := range lengths {
		if int64(n) > int64(len(text)) || n > proto.MaxKey {
			return ErrMalformed
		}
		visit(i, text[:n])
		text = text[n:]
	}
	return nil
}

// A ReportWriter encodes an instance's counts for one worker. The zero value is ready to use.
type ReportWriter struct {
	report proto.LimitReport
	frames []byte
}

// Begin sets the period that the next counts are of. end is on the instance's monotonic clock.
func (w *ReportWriter) Begin(end, length time.Duration) {
	w.report.Time = new(end.Milliseconds())
	w.report.Length = new(uint32(min(length, time.Hour).Milliseconds()))
}

// Add adds a key's count.
func (w *ReportWriter) Add(key []byte, c Count) {
	r := &w.report
	refused := uint64(c.Refused) << 1
	if c.Held {
		refused |= 1
	}
	r.Keys = append(r.Keys, key...)
	r.Lengths = append(r.Lengths, uint32(len(key)))
	r.Admitted = append(r.Admitted, uint64(c.Admitted))
	r.Refused = append(r.Refused, refused)
	if len(r.Keys) >= fullText || len(r.Lengths) == fullKeys {
		w.endFrame()
	}
}

func (w *ReportWriter) endFrame() {
	r := &w.report
	if len(r.Lengths) == 0 {
		return
	}
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.LimitReport = r
	w.frames = appendFrame(w.frames, e)
	r.Keys, r.Lengths, r.Admitted, r.Refused = r.Keys[:0], r.Lengths[:0], r.Admitted[:0], r.Refused[:0]
}

// Flush returns the frames, which are valid until the next Add.
func (w *ReportWriter) Flush() []byte {
	w.endFrame()
	frames := w.frames
	w.frames = frames[:0]
	return frames
}

// ReadReport passes visit each count of a report.
func ReadReport(r *proto.LimitReport, visit func(key []byte, c Count)) error {
	read := func(i int, key []byte) {
		refused := r.GetRefused()[i]
		visit(key, Count{
			Admitted: int64(min(r.GetAdmitted()[i], maxCount)),
			Refused:  int64(min(refused>>1, maxCount)),
			Held:     refused&1 == 1,
		})
	}
	return eachKey(r.GetKeys(), r.GetLengths(), read, len(r.GetAdmitted()), len(r.GetRefused()))
}

// A VerdictWriter encodes one tick's verdicts. The zero value is ready to use.
type VerdictWriter struct{ verdicts proto.Verdicts }

// Add adds a key's verdict.
func (w *VerdictWriter) Add(key string, v Verdict) {
	milliseconds := func(d time.Duration) uint32 { return uint32(min(d.Milliseconds(), math.MaxUint32)) }
	m := &w.verdicts
	m.Keys = append(m.Keys, key...)
	m.Lengths = append(m.Lengths, uint32(len(key)))
	m.Blocks = append(m.Blocks, milliseconds(v.Block))
	m.Chances = append(m.Chances, v.Chance)
	m.Lifetimes = append(m.Lifetimes, milliseconds(v.Lifetime))
	m.Tags = append(m.Tags, v.Tag)
}

// Frame returns nil if there is no verdict. Those of a tick always fit in one frame.
func (w *VerdictWriter) Frame() []byte {
	if len(w.verdicts.Lengths) == 0 {
		return nil
	}
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Verdicts = &w.verdicts
	return appendFrame(nil, e)
}

// ReadVerdicts passes visit each verdict of a message.
func ReadVerdicts(m *proto.Verdicts, visit func(key []byte, v Verdict)) error {
	read := func(i int, key []byte) {
		visit(key, Verdict{
			Block:    time.Duration(m.GetBlocks()[i]) * time.Millisecond,
			Chance:   m.GetChances()[i],
			Lifetime: time.Duration(m.GetLifetimes()[i]) * time.Millisecond,
			Tag:      m.GetTags()[i],
		})
	}
	return eachKey(m.GetKeys(), m.GetLengths(), read, len(m.GetBlocks()), len(m.GetChances()), len(m.GetLifetimes()), len(m.GetTags()))
}

// ExemptFrame returns the message that lists these keys as exempt, and no others. Their text must fit in a frame.
func ExemptFrame(keys []string) []byte {
	e := proto.NewEnvelope(proto.Type_EMPTY, "")
	e.Exempt = new(proto.Exempt)
	for _, key := range keys {
		e.Exempt.Keys = append(e.Exempt.Keys, []byte(key))
	}
	return appendFrame(nil, e)
}
