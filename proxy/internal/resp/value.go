// Package resp reads and writes Redis's protocol, in versions 2 and 3.
//
// A [CommandScanner] and a [ReplyScanner] watch bytes that are being relayed. They
// take them in pieces of any size, and keep little, however large a message is.
// A [Value] is a whole reply, for the few that the proxy has to understand.
package resp

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// A Type is the first byte of a value.
type Type byte

// The types of RESP2, and then those that RESP3 adds.
const (
	Status  Type = '+'
	Error   Type = '-'
	Integer Type = ':'
	Bulk    Type = '$'
	Array   Type = '*'

	Null      Type = '_'
	Double    Type = ','
	Boolean   Type = '#'
	BigNumber Type = '('
	BulkError Type = '!'
	Verbatim  Type = '='
	Map       Type = '%'
	Set       Type = '~'
	Attribute Type = '|'
	Push      Type = '>'
)

// IsError says whether t is either type of error.
func (t Type) IsError() bool { return t == Error || t == BulkError }

// A shape is what follows a value's type.
type shape int

const (
	invalid shape = iota
	line          // text up to the line's end
	sized         // a length, and that many bytes
	list          // a count, and that many values
	pairs         // a count, and twice as many values
)

func (t Type) shape() shape {
	switch t {
	case Status, Error, Integer, Null, Double, Boolean, BigNumber:
		return line
	case Bulk, BulkError, Verbatim:
		return sized
	case Array, Set, Push:
		return list
	case Map, Attribute:
		return pairs
	}
	return invalid
}

// A Value is a whole reply, or a part of one.
type Value struct {
	Type  Type
	Text  string  // of a value that is not an aggregate
	Items []Value // of an aggregate; a map has keys and values in turn
	Nil   bool    // RESP2's null string or null array
}

// maxDepth is far more than any reply that the proxy reads needs.
const maxDepth = 32

// ErrMalformed says that some bytes are not RESP.
var ErrMalformed = errors.New("not Redis's protocol")

// Parse decodes one whole reply. The value's texts are parts of reply. Attributes are left out.
func Parse(reply string) (Value, error) {
	v, rest, err := parse(reply, 0)
	if err == nil && rest != "" {
		return v, ErrMalformed
	}
	return v, err
}

func parse(data string, depth int) (v Value, rest string, err error) {
	header, rest, found := strings.Cut(data, "\r\n")
	if !found || header == "" || depth > maxDepth {
		return v, "", ErrMalformed
	}
	v.Type = Type(header[0])
	shape := v.Type.shape()
	if shape == line {
		v.Text = header[1:]
		return v, rest, nil
	}

	n, err := strconv.Atoi(header[1:])
	switch {
	case err != nil || shape == invalid || n < -1 || n > len(rest):
		return v, "", ErrMalformed
	case n == -1:
		v.Nil = true
		return v, rest, nil
	case shape == sized:
		v.Text = rest[:n]
		rest, found = strings.CutPrefix(rest[n:], "\r\n")
		if !found {
			return v, "", ErrMalformed
		}
		return v, rest, nil
	case shape == pairs:
		n *= 2
	}

	for range n {
		var item Value
		item, rest, err = parse(rest, depth+1)
		if err != nil {
			return v, "", err
		}
		v.Items = append(v.Items, item)
	}
	if v.Type == Attribute {
		return parse(rest, depth+1)
	}
	return v, rest, nil
}

// Append encodes v at the end of out.
func (v Value) Append(out []byte) []byte {
	shape := v.Type.shape()
	switch {
	case v.Nil:
		return fmt.Appendf(out, "%c-1\r\n", v.Type)
	case shape == line:
		return fmt.Appendf(out, "%c%s\r\n", v.Type, v.Text)
	case shape == sized:
		return fmt.Appendf(out, "%c%d\r\n%s\r\n", v.Type, len(v.Text), v.Text)
	case shape == pairs:
		out = fmt.Appendf(out, "%c%d\r\n", v.Type, len(v.Items)/2)
	default:
		out = fmt.Appendf(out, "%c%d\r\n", v.Type, len(v.Items))
	}
	for _, item := range v.Items {
		out = item.Append(out)
	}
	return out
}

// AppendCommand encodes a command at the end of out.
func AppendCommand(out []byte, args ...string) []byte {
	out = fmt.Appendf(out, "*%d\r\n", len(args))
	for _, arg := range args {
		out = Value{Type: Bulk, Text: arg}.Append(out)
	}
	return out
}

// Int returns v's text as a number, or 0.
func (v Value) Int() int {
	n, _ := strconv.Atoi(v.Text)
	return n
}

// At returns an aggregate's item, or the zero Value if it has too few.
func (v Value) At(i int) Value {
	if i >= len(v.Items) {
		return Value{}
	}
	return v.Items[i]
}

// Field returns the value under a name in a map, or in the flat array that RESP2 has
// in place of one. It returns the zero Value if there is none.
func (v Value) Field(name string) Value {
	for i := 0; i+1 < len(v.Items); i += 2 {
		if v.Items[i].Text == name {
			return v.Items[i+1]
		}
	}
	return Value{}
}

// Has says whether one of an aggregate's items has this text.
func (v Value) Has(text string) bool {
	for _, item := range v.Items {
		if item.Text == text {
			return true
		}
	}
	return false
}

// ErrorCode returns the first word of an error, such as NOAUTH, or "" if v is no error.
func (v Value) ErrorCode() string {
	if !v.Type.IsError() {
		return ""
	}
	code, _, _ := strings.Cut(v.Text, " ")
	return code
}
