package secret

import (
	"fmt"
	"io"
	"os"
	"strings"
)

// maxFileSize is many times that of a system's bundle of authorities.
const maxFileSize = 4 << 20

// A File is a path, and the flag that gave it.
type File struct {
	Flag string // with its dashes
	Path string
}

// blame names the file's flag in err.
func (f File) blame(err error) error { return fmt.Errorf("%s: %w", f.Flag, err) }

// readText returns the content, without the byte-order mark that editors add.
func (f File) readText() (string, error) {
	file, err := os.Open(f.Path)
	if err != nil {
		return "", f.blame(err)
	}
	defer func() { _ = file.Close() }()

	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return "", f.blame(err)
	}
	if len(data) > maxFileSize {
		return "", f.blame(fmt.Errorf("%s is over %d MiB; check the path", f.Path, maxFileSize>>20))
	}
	return strings.TrimPrefix(string(data), "\uFEFF"), nil
}

// A source is a File that has been read once.
type source struct {
	File
	first   string // what it held then
	regular bool   // a pipe or a terminal cannot be read again
}

func openSource(f File) (source, error) {
	info, err := os.Stat(f.Path)
	regular := err == nil && info.Mode().IsRegular()

	text, err := f.readText()
	return source{File: f, first: text, regular: regular}, err
}

// read returns what the file holds now.
func (s source) read() (string, error) {
	if !s.regular {
		return s.first, nil
	}
	// Opening a pipe would wait for its writer.
	if info, err := os.Stat(s.Path); err == nil && !info.Mode().IsRegular() {
		return "", s.blame(fmt.Errorf("%s is no longer a regular file; put one in its place", s.Path))
	}
	return s.readText()
}
