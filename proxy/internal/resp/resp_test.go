package resp

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hotkey/hotkey/internal/testkit"
)

// A scanned is one command, and where it ends.
type scanned struct {
	args      []string
	cut, long bool
	end       int
}

// scanCommands feeds data in pieces of a size, and returns the commands before any error.
func scanCommands(data []byte, size int) (commands []scanned, malformed bool) {
	var s CommandScanner
	offset := 0
	for piece := range slices.Chunk(data, size) {
		for len(piece) > 0 {
			n, err := s.Scan(piece)
			if err != nil {
				return commands, true
			}
			piece = piece[n:]
			offset += n
			if s.Inside() {
				continue
			}

			c := scanned{cut: s.Command().Cut, long: s.Command().Long, end: offset}
			for _, arg := range s.Command().Args {
				c.args = append(c.args, string(arg))
			}
			commands = append(commands, c)
		}
	}
	return commands, false
}

func FuzzCommands(f *testing.F) {
	for _, seed := range []string{
		"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n*0\r\n*1\r\n$0\r\n\r\n", "set 'a\\'b' \"\\x41\\n\"\r\n\nPING\n",
		"*1\r\n$-1\r\n", "*01\r\n", "*1\r\n$1\r\nkxx", "*2147483648\r\n", "a\"b\"c\n", "\"\\\n",
		"*1\r\n$01\r\nk\r\n", "*1\r\n:1\r\nk\r\n", "*1\r\n$\r\n\r\n", "*1\r\n$1\r\nk\rx", "*1\r\n$1\r\nkx\n", "*2\r\n$1\r\nk\r\n",
		"*1\r\n$1000\r\n" + strings.Repeat("k", 100) + "\r\n",
	} {
		f.Add([]byte(seed), uint8(1))
	}
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		whole, wholeMalformed := scanCommands(data, len(data)+1)
		inPieces, piecesMalformed := scanCommands(data, int(size)+1)
		if !reflect.DeepEqual(whole, inPieces) || wholeMalformed != piecesMalformed {
			t.Fatalf("whole it gives %v, %v, but in pieces %v, %v", whole, wholeMalformed, inPieces, piecesMalformed)
		}

		// An array has only one spelling that is accepted.
		start := 0
		for _, c := range whole {
			raw := string(data[start:c.end])
			start = c.end
			if raw[0] == '*' && !c.cut && !c.long && raw != string(AppendCommand(nil, c.args...)) {
				t.Fatalf("%q was read as %q", raw, c.args)
			}
		}
	})
}

// scanReply returns the length of the first reply, or 0 if there is none.
func scanReply(data []byte, size int) int {
	var s ReplyScanner
	length := 0
	for piece := range slices.Chunk(data, size) {
		n, err := s.Scan(piece)
		length += n
		if err != nil {
			return 0
		}
		if !s.Inside() {
			return length
		}
	}
	return 0
}

func FuzzReplies(f *testing.F) {
	for _, seed := range []string{
		"+OK\r\n", "$-1\r\n", "*-1\r\n", "$0\r\n\r\n", "*2\r\n*0\r\n%1\r\n_\r\n~1\r\n,1.5\r\n", "!3\r\nERR\r\n",
		"|1\r\n+a\r\n#t\r\n(12\r\n", "*1\r\n|1\r\n+a\r\n+b\r\n=5\r\ntxt:a\r\n", ">2\r\n$1\r\n\n\r\n:1\r\n", "$?\r\n", "*99999999999999999999\r\n",
	} {
		f.Add([]byte(seed), uint8(0))
	}
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		length := scanReply(data, len(data)+1)
		if inPieces := scanReply(data, int(size)+1); inPieces != length {
			t.Fatalf("whole it ends at %d, but in pieces at %d", length, inPieces)
		}

		v, err := Parse(string(data[:length]))
		if err != nil {
			return
		}
		encoded := v.Append(nil)
		again, err := Parse(string(encoded))
		if err != nil || !reflect.DeepEqual(v, again) {
			t.Fatalf("%v is written as %q, and read as %v, %v", v, encoded, again, err)
		}
		if got := scanReply(append(encoded, "+OK\r\n"...), int(size)+1); got != len(encoded) {
			t.Fatalf("%q is taken to end at %d", encoded, got)
		}
	})
}

func TestAnAttributeBelongsToTheReplyAfterIt(t *testing.T) {
	const reply = "*2\r\n|1\r\n+a\r\n+b\r\n:1\r\n:2\r\n"
	v, err := Parse(reply)
	if length := scanReply([]byte(reply+"+OK\r\n"), 3); length != len(reply) || err != nil || v.At(1).Int() != 2 {
		t.Errorf("it ends at %d, and is read as %v, %v", length, v, err)
	}
}

func TestLargeCommandsAreKeptOnlyInPart(t *testing.T) {
	long := strings.Repeat("v", MaxArg+1)
	data := AppendCommand(nil, "SET", "k", long, "NX")
	data = AppendCommand(data, slices.Repeat([]string{"k"}, 2*maxArgs)...)
	data = AppendCommand(data, slices.Repeat([]string{long[1:]}, 1000)...)
	data = append(data, "GET "+long+"\nGET k\n"...)

	var got []string
	commands, _ := scanCommands(data, 1000)
	for _, c := range commands {
		got = append(got, fmt.Sprint(len(c.args), len(strings.Join(c.args, "")), c.long, c.cut))
	}
	want := []string{"4 6 true false", "8192 8192 false true", "64 262144 false true", "2 3 true false", "2 4 false false"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestInlineCommandsAreSplitAsRedisSplitsThem(t *testing.T) {
	conn, err := net.Dial("tcp", testkit.StartRedis(t).Address)
	testkit.Must(t, err)
	defer func() { _ = conn.Close() }()
	replies := bufio.NewReader(conn)

	const alphabet = "ab4xn  \t\r\"\"''\\\\\v\xff"
	random := rand.New(rand.NewPCG(1, 0))
	accepted := 0
	for range 20_000 {
		text := []byte("EVAL 'return ARGV' 0 ")
		for range random.IntN(12) {
			text = append(text, alphabet[random.IntN(len(alphabet))])
		}
		text = append(text, '\n')
		commands, malformed := scanCommands(text, len(text))
		if malformed {
			continue
		}
		accepted++

		_, err := conn.Write(append(text, "PING\n"...))
		testkit.Must(t, err)
		want := append(AppendCommand(nil, commands[0].args[3:]...), "+PONG\r\n"...)
		got, err := replies.Peek(1)
		if err == nil && got[0] == '*' {
			got = make([]byte, len(want))
			_, err = io.ReadFull(replies, got)
		}
		if err != nil || string(got) != string(want) {
			t.Fatalf("Redis splits %q as %q (%v), and we as %q", text, got, err, want)
		}
	}
	if accepted < 5000 {
		t.Errorf("only %d lines were accepted", accepted)
	}
}
