package resp

// maxShort is the longest command for scanShort. It is too short to reach any limit on what is kept of a command.
const maxShort = 512

// scanShort is a quicker Scan for the usual command, a short array that has arrived whole.
// It returns the command's length, or 0 for any other input, which Scan then reads from its start.
func (s *CommandScanner) scanShort(data []byte) int {
	data = data[:min(len(data), maxShort)]
	count, at := shortHeader(data, 0, Array)
	if at == 0 {
		return 0
	}

	args, text := s.command.Args[:0], s.text[:0]
	for range count {
		length, start := shortHeader(data, at, Bulk)
		end := start + length
		if start == 0 || !endsLine(data, end) {
			return 0
		}
		text = append(text, data[start:end]...)
		args = append(args, text[len(text)-length:])
		at = end + len("\r\n")
	}
	s.command = Command{Args: args}
	s.text = text
	return at
}

// shortHeader reads a header of type t at data[at:], and returns its number and where it ends.
// It returns zeros unless the number is from 1 to 999.
func shortHeader(data []byte, at int, t Type) (n, end int) {
	if at+1 >= len(data) || Type(data[at]) != t || data[at+1] == '0' {
		return 0, 0
	}
	for at++; at < len(data) && n < 100 && '0' <= data[at] && data[at] <= '9'; at++ {
		n = n*10 + int(data[at]-'0')
	}
	if n == 0 || !endsLine(data, at) {
		return 0, 0
	}
	return n, at + len("\r\n")
}

func endsLine(data []byte, at int) bool {
	return at+1 < len(data) && data[at] == '\r' && data[at+1] == '\n'
}
