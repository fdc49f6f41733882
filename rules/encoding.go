package rules

import (
	"bytes"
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
func decodeText(data []byte) (string, error) {
	text, err := toUTF8(data)
	if err != nil {
		return "", err
	}
	text = strings.TrimLeft(text, byteOrderMark)
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)

	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d: the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); "+
				"save the file as UTF-8", i+1)
		}
	}
	return text, nil
}

// toUTF8 converts UTF-16, refuses UTF-32, and returns anything else as it is.
func toUTF8(data []byte) (string, error) {
	startsWith := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// Without a byte-order mark, the encoding shows in the zeros around the first character, which is ASCII.
	zeroAt := func(i int) bool { return len(data) > i && data[i] == 0 }

	switch {
	case zeroAt(0) && zeroAt(1), zeroAt(2) && zeroAt(3):
		return "", errors.New("the file is UTF-32 or not text; save it as UTF-8")
	case startsWith("\xff\xfe") || zeroAt(1):
		return decodeUTF16(data, binary.LittleEndian)
	case startsWith("\xfe\xff") || zeroAt(0):
		return decodeUTF16(data, binary.BigEndian)
	default:
		return string(data), nil
	}
}

func decodeUTF16(data []byte, order binary.ByteOrder) (string, error) {
	units := make([]uint16, len(data)/2)
	replacements := 0
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
		if units[i] == utf8.RuneError {
			replacements++
		}
	}

	// Decode puts U+FFFD in place of what it cannot read, so any that the file did not have mean damage.
	text := string(utf16.Decode(units))
	damaged := strings.Count(text, "\uFFFD") != replacements
	if damaged || len(data)%2 != 0 {
		return "", errors.New("the encoding is UTF-16, but cut short or damaged; save the file again as UTF-8")
	}
	return text, nil
}
