package keyfile

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
)

const (
	// maxFileSize is about half a million keys of the usual length.
	maxFileSize = 16 << 20

	byteOrderMark = "\uFEFF"
)

// readText returns a file as UTF-8 with Unix line ends.
func readText(file io.Reader) (string, error) {
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxFileSize {
		return "", fmt.Errorf("the file is over %d MiB; split it", maxFileSize>>20)
	}

	order, isUTF16 := byteOrder(data)
	if isUTF16 {
		data, err = unicode.UTF16(order, unicode.IgnoreBOM).NewDecoder().Bytes(data)
		if err != nil {
			return "", err
		}
	}

	// Files that have been joined have a byte-order mark at the start of each part.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data))
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		// U+FFFD is what a decoder, this one or an earlier one, leaves of a damaged character.
		if strings.ContainsRune(line, utf8.RuneError) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d: this is not UTF-8 or UTF-16 text; "+
				"save the file as text or CSV, in UTF-8", i+1)
		}
		lines[i] = strings.TrimLeft(line, byteOrderMark)
	}
	return strings.Join(lines, "\n"), nil
}

// byteOrder recognises UTF-16 by its mark, or by the zero beside a first character that is ASCII.
func byteOrder(data []byte) (order unicode.Endianness, isUTF16 bool) {
	zeroAt := func(i int) bool { return len(data) > i && data[i] == 0 }
	switch {
	case bytes.HasPrefix(data, []byte("\xff\xfe")), zeroAt(1):
		return unicode.LittleEndian, true
	case bytes.HasPrefix(data, []byte("\xfe\xff")), zeroAt(0):
		return unicode.BigEndian, true
	default:
		return order, false
	}
}
