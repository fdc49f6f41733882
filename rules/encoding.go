package rules

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

const byteOrderMark = "\uFEFF"

// decodeText returns a file as UTF-8 with Unix line ends. It refuses what it
// would have to guess at.
func decodeText(data []byte) (text string, err error) {
	text = string(data)
	starts := func(mark string) bool { return strings.HasPrefix(text, mark) }
	// Without a mark, UTF-16 shows in the first character, which is ASCII.
	zero := func(i int) bool { return len(data) > i && data[i] == 0 }
	switch {
	case zero(0) && zero(1) || zero(2) && zero(3):
		return "", errors.New("the file is UTF-32 or not text; save it as UTF-8")
	case starts("\xff\xfe") || zero(1):
		text, err = decodeUTF16(data, binary.LittleEndian)
	case starts("\xfe\xff") || zero(0):
		text, err = decodeUTF16(data, binary.BigEndian)
	}
	if err != nil {
		return "", err
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimLeft(text, byteOrderMark))
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d: the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	units := make([]uint16, len(data)/2)
	replacements := 0
	for i := range units {
		if units[i] = order.Uint16(data[2*i:]); units[i] == utf8.RuneError {
			replacements++
		}
	}
	text := string(utf16.Decode(units))
	if len(data)%2 != 0 || strings.Count(text, "\uFFFD") != replacements {
		return "", errors.New("the encoding is UTF-16, but cut short or damaged; save the file again as UTF-8")
	}
	return text, nil
}
