package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// The bytes that files which are not traces start with.
const (
	zipMagic   = "PK\x03\x04"
	xzMagic    = "\xfd7zX"
	zstdMagic  = "\x28\xb5\x2f\xfd"
	excelMagic = "\xd0\xcf\x11\xe0"
)

// unpack returns the text of a file that may be compressed.
func unpack(source io.Reader) (*bufio.Reader, error) {
	input := bufio.NewReader(source)
	magic, _ := input.Peek(len("BZh91AY"))
	switch {
	case bytes.HasPrefix(magic, []byte("\x1f\x8b")):
		unpacked, err := gzip.NewReader(input)
		if err != nil {
			return nil, fmt.Errorf("unpack the trace: %w", err)
		}
		input = bufio.NewReader(unpacked)
	case bytes.HasPrefix(magic, []byte("BZh")) && bytes.HasSuffix(magic, []byte("1AY")):
		input = bufio.NewReader(bzip2.NewReader(input))
	}
	return decode(input)
}

// decode returns the input as UTF-8 without a byte-order mark, and with Unix line ends.
func decode(input *bufio.Reader) (*bufio.Reader, error) {
	head, _ := input.Peek(4)
	startsWith := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	zeroAt := func(i int) bool { return len(head) > i && head[i] == 0 }

	var source io.Reader = input
	switch {
	case startsWith(zipMagic), startsWith(xzMagic), startsWith(zstdMagic), startsWith(excelMagic):
		return nil, errors.New("the trace is an archive or a spreadsheet; " +
			"unpack it, perhaps into standard input, or save it as CSV (only gzip and bzip2 are read as they are)")
	case zeroAt(0) && zeroAt(1), zeroAt(2) && zeroAt(3):
		return nil, errors.New("the trace is UTF-32 or not text; save it as UTF-8")
	case startsWith("\xff\xfe") || zeroAt(1):
		source = transform.NewReader(input, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder())
	case startsWith("\xfe\xff") || zeroAt(0):
		source = transform.NewReader(input, unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder())
	case startsWith("\xef\xbb\xbf"):
		_, _ = input.Discard(3)
	}
	return bufio.NewReaderSize(transform.NewReader(source, new(lineEnds)), bufferSize), nil
}

// lineEnds turns CRLF and a lone CR into LF.
type lineEnds struct{ afterCR bool }

func (l *lineEnds) Reset() { l.afterCR = false }

func (l *lineEnds) Transform(dst, src []byte, _ bool) (written, read int, err error) {
	for ; read < len(src); read++ {
		if written == len(dst) {
			return written, read, transform.ErrShortDst
		}

		c := src[read]
		endsCRLF := c == '\n' && l.afterCR
		l.afterCR = c == '\r'
		if endsCRLF {
			continue
		}
		if c == '\r' {
			c = '\n'
		}
		dst[written] = c
		written++
	}
	return written, read, nil
}
