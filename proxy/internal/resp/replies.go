package resp

import "bytes"

// maxLength bounds a declared length or count, so that sums of them cannot overflow.
const maxLength = 1 << 40

// A ReplyScanner finds where each of a server's replies ends. The zero value is ready to use.
//
// It needs no stack for nested replies. It only counts the values still to come:
// the header of an array of three subtracts one, and adds three.
type ReplyScanner struct {
	owed     int64 // values whose first line has not ended
	body     int64 // bytes of a string still to come, with its line end
	current  Type  // of the line being read, or 0 between lines
	length   int64 // the digits of that line so far
	negative bool
}

// Inside says whether a reply has begun and not ended.
func (s *ReplyScanner) Inside() bool { return s.owed > 0 || s.body > 0 }

// Scan takes bytes until a reply ends or data does, and returns how many it took.
// After an error, the scanner is of no more use.
func (s *ReplyScanner) Scan(data []byte) (n int, err error) {
	if !s.Inside() && len(data) > 0 {
		s.owed = 1
	}
	for n < len(data) && s.Inside() {
		switch {
		case s.body > 0:
			skipped := min(s.body, int64(len(data)-n))
			s.body -= skipped
			n += int(skipped)
		case s.current == 0:
			s.current = Type(data[n])
			if s.current.shape() == invalid {
				return n, ErrMalformed
			}
			n++
		case s.current.shape() == line:
			n += s.scanLine(data[n:])
		default:
			taken, err := s.scanLength(data[n:])
			n += taken
			if err != nil {
				return n, err
			}
		}
	}
	return n, nil
}

func (s *ReplyScanner) scanLine(data []byte) int {
	end := bytes.IndexByte(data, '\n')
	if end < 0 {
		return len(data)
	}
	s.current = 0
	s.owed--
	return end + 1
}

func (s *ReplyScanner) scanLength(data []byte) (int, error) {
	for i, c := range data {
		switch {
		case '0' <= c && c <= '9' && s.length < maxLength:
			s.length = s.length*10 + int64(c-'0')
		case c == '-':
			s.negative = true
		case c == '\n':
			s.endHeader()
			return i + 1, nil
		case c != '\r':
			return i, ErrMalformed
		}
	}
	return len(data), nil
}

func (s *ReplyScanner) endHeader() {
	if s.current != Attribute { // an attribute precedes a value, and does not count as one
		s.owed--
	}
	switch shape := s.current.shape(); {
	case s.negative: // a null
	case shape == sized:
		s.body = s.length + int64(len("\r\n"))
	case shape == list:
		s.owed += s.length
	case shape == pairs:
		s.owed += 2 * s.length
	}
	s.current, s.length, s.negative = 0, 0, false
}
