// Package feed is JD's console feed: hot keys from a worker to a console, as
// delimited JSON frames.
package feed

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"

	"github.com/hotkey/hotkey/proto"
)

// The types of message.
const (
	HotKeys = "REQUEST_HOT_KEY"
	Ping    = "PING"
	Pong    = "PONG"
)

// A Key is a key that a worker has pushed.
type Key struct {
	App   string `json:"appName"`
	Count struct {
		Value int64 `json:"value"`
	} `json:"count"`
	Time   int64  `json:"createTime"` // Unix milliseconds
	ID     string `json:"id"`
	Key    string `json:"key"`
	Type   string `json:"keyType"` // a proto.KeyType by name
	Remove bool   `json:"remove"`
}

// A Message is one frame.
type Message struct {
	Type string
	Keys []Key // those that turned hot, or were removed
}

type envelope struct {
	App    string      `json:"appName"`
	Body   string      `json:"body"`
	Keys   [0]struct{} `json:"hotKeyModels"`
	Counts [0]struct{} `json:"keyCountModels"`
	Magic  int         `json:"magicNumber"`
	Type   string      `json:"messageType"`
	// Removals travel under a name of our own: JD's dashboard would record them as hot.
	Removed []Key `json:"removed,omitempty"`
}

// Encode returns m as a frame. A reader sees its removals after its other keys.
func (m Message) Encode() []byte {
	e := envelope{Type: m.Type}
	switch m.Type {
	case Ping:
		e.App = "ping"
	case Pong:
		e.App = "pong"
	case HotKeys:
		hot := make([]Key, 0, len(m.Keys))
		for _, k := range m.Keys {
			if k.Remove {
				e.Removed = append(e.Removed, k)
			} else {
				hot = append(hot, k)
			}
		}
		body, _ := json.Marshal(hot) // these types always encode
		e.Body = string(body)
	}
	frame, _ := json.Marshal(e)
	// No key can end the frame early, as the delimiter needs a dollar sign.
	return append(bytes.ReplaceAll(frame, []byte("$"), []byte(`\u0024`)), proto.Delimiter...)
}

// A Reader reads messages from a stream.
type Reader struct{ frames *bufio.Scanner }

// NewReader returns a Reader that takes frames of up to proto.MaxFrame.
func NewReader(source io.Reader) Reader {
	frames := bufio.NewScanner(source)
	frames.Buffer(nil, proto.MaxFrame+len(proto.Delimiter))
	// JD's workers do not escape the delimiter, so one within a string is passed over.
	var pos int
	var quoted bool
	frames.Split(func(data []byte, _ bool) (int, []byte, error) {
		for ; pos+len(proto.Delimiter) <= len(data); pos++ {
			switch c := data[pos]; {
			case c == '"':
				quoted = !quoted
			case c == '\\':
				pos++
			case c == '$' && !quoted:
				frame := data[:pos]
				pos = 0
				return len(frame) + len(proto.Delimiter), frame, nil
			}
		}
		return 0, nil, nil
	})
	return Reader{frames}
}

// Read returns the next message.
func (r Reader) Read() (Message, error) {
	if !r.frames.Scan() {
		if err := r.frames.Err(); err != nil {
			return Message{}, err
		}
		return Message{}, io.EOF
	}
	var e envelope
	err := json.Unmarshal(r.frames.Bytes(), &e)
	m := Message{Type: e.Type}
	if err == nil && e.Type == HotKeys {
		err = json.Unmarshal([]byte(e.Body), &m.Keys)
		m.Keys = append(m.Keys, e.Removed...)
	}
	if err != nil {
		return Message{}, fmt.Errorf("not a console feed frame: %w", err)
	}
	return m, nil
}
