// Package feed is JD's console feed: hot keys from a worker to a console, as
// delimited JSON frames.
package feed

import (
	"bytes"
	"encoding/json"

	pb "google.golang.org/protobuf/proto"

	"github.com/hotkey/hotkey/proto"
)

// The types of message.
const (
	HotKeys = "REQUEST_HOT_KEY"
	Ping    = "PING"
	Pong    = "PONG"
	// Rank is ours. A console sends it with a query, and a worker that ranks sends it back with the answer.
	Rank = "RANK"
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
	Rank *RankCall
}

// A RankCall is a console's question about an app's busiest keys, or a worker's answer.
type RankCall struct {
	ID      uint64 // the answer has that of its question
	App     string
	Query   *proto.RankQuery // in a question
	Worker  string           // in an answer: the worker's address
	Ranking *proto.Ranking   // in an answer
}

// A rankCall is a RankCall in a frame. The query or the ranking is protobuf, as on the worker's own port.
type rankCall struct {
	ID       uint64 `json:"id"`
	App      string `json:"app"`
	Worker   string `json:"worker,omitempty"`
	Envelope []byte `json:"envelope"`
}

// An envelope is a frame as JD writes it. Hot keys are in Body, as JSON within
// a string; Keys and Counts are always empty lists.
type envelope struct {
	App    string      `json:"appName"`
	Body   string      `json:"body"`
	Keys   [0]struct{} `json:"hotKeyModels"`
	Counts [0]struct{} `json:"keyCountModels"`
	Magic  int         `json:"magicNumber"`
	Type   string      `json:"messageType"`
	// Removals travel under a name of our own: JD's dashboard would record them as hot.
	Removed []Key     `json:"removed,omitempty"`
	Rank    *rankCall `json:"rank,omitempty"`
}

// Encode returns m as a frame. A reader sees its removals after its other keys.
func (m Message) Encode() []byte {
	e := envelope{Type: m.Type}
	switch m.Type {
	case Ping:
		e.App = "ping"
	case Pong:
		e.App = "pong"
	case Rank:
		body, _ := pb.Marshal(&proto.Envelope{RankQuery: m.Rank.Query, Ranking: m.Rank.Ranking}) // It has no required field.
		e.Rank = &rankCall{ID: m.Rank.ID, App: m.Rank.App, Worker: m.Rank.Worker, Envelope: body}
	case HotKeys:
		hot := make([]Key, 0, len(m.Keys))
		for _, k := range m.Keys {
			if k.Remove {
				e.Removed = append(e.Removed, k)
			} else {
				hot = append(hot, k)
			}
		}
		body, _ := json.Marshal(hot) // These types always encode.
		e.Body = string(body)
	}

	frame, _ := json.Marshal(e)
	// The delimiter needs a dollar sign, so with those escaped no key can end the frame early.
	frame = bytes.ReplaceAll(frame, []byte("$"), []byte(`\u0024`))
	return append(frame, proto.Delimiter...)
}

func decode(frame []byte) (Message, error) {
	var e envelope
	if err := json.Unmarshal(frame, &e); err != nil {
		return Message{}, err
	}
	if e.Type == Rank && e.Rank != nil {
		var body proto.Envelope
		err := pb.Unmarshal(e.Rank.Envelope, &body)
		call := &RankCall{
			ID:      e.Rank.ID,
			App:     e.Rank.App,
			Query:   body.GetRankQuery(),
			Worker:  e.Rank.Worker,
			Ranking: body.GetRanking(),
		}
		return Message{Type: Rank, Rank: call}, err
	}
	if e.Type != HotKeys {
		return Message{Type: e.Type}, nil
	}

	var hot []Key
	if err := json.Unmarshal([]byte(e.Body), &hot); err != nil {
		return Message{}, err
	}
	return Message{Type: HotKeys, Keys: append(hot, e.Removed...)}, nil
}
