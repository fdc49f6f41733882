package trace

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// read returns the format, the uses as "KEY@MILLISECONDS", and all warnings and errors.
func read(text string) string {
	r, err := NewReader(strings.NewReader(text), "")
	if err != nil {
		return err.Error()
	}
	got := []string{string(r.Format)}
	r.Warn = func(err error) { got = append(got, "("+err.Error()+")") }
	if err := r.Each(func(u Use) error {
		if u.Write {
			u.Key += "!"
		}
		if !u.Time.IsZero() {
			u.Key += fmt.Sprint("@", u.Time.UnixMilli()%100_000)
		}
		got = append(got, u.Key)
		return nil
	}); err != nil {
		got = append(got, err.Error())
	}
	return strings.Join(got, " ")
}

func gzipped(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write([]byte(text))
	_ = w.Close()
	return packed.String()
}

func TestCSVAsPeopleSaveIt(t *testing.T) {
	const clean = "time,key\n1797823099.25,é\n1797823099.5,\"a,b\"\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
	for _, text := range []string{
		clean, utf16, gzipped(clean), "\uFEFF" + clean, strings.ReplaceAll(clean, "\n", "\r"),
		"1797823099250,é\n1797823099500000,\"a,b\"",
		"Monday's traffic\n\nKey;Host; Timestamp\né;x;1797823099,25\n;;\na,b;x;1797823099,5\n",
		"time\tkey\n2026-12-21T11:18:19.25+08:00\té\ntime\tkey\n2026/12/21 03:18:19.500\ta,b\n",
	} {
		if got := read(text); got != "csv é@99250 a,b@99500" {
			t.Errorf("%q: got %s", text, got)
		}
	}
}

func TestFormatsAndFaults(t *testing.T) {
	for text, want := range map[string]string{
		"a\n\n b,c \r\n": "keys a b,c",
		"a\n" + strings.Repeat("x", 3<<20) + "\nb": "keys a (line 2: it is longer than 1 MiB) b",
		`::1 - bo [21/Dec/2026:11:18:19 +0800] "GET /sku/1?ref=a HTTP/1.1" 200 5 "-" "x"
::1 - - [21/Dec/2026:03:18:19 +0000] "-" 400 0
::1 - - [21/Dec/2026:03:18:18 +0000] "POST /cart HTTP/2.0" 200 5`: `access /sku/1@99000 (line 2: the request has no path: "::1 - - [21/Dec/2026:03:18:19 +0000] \"-\" 400 0") /cart@99000`,
		`OK
1797823099.250000 [0 [::1]:5] "mget" "a \"b\"" "\xe5\x95\x86"
1797823099.260000 [0 lua] "AUTH" "secret"
1797823099.270000 [0 lua] "SET" "a" "1"
1797823099.280000 [0 lua] "GET" "a`: `redis a "b"@99250 商@99250 a!@99270 (line 5: the command is cut short: "1797823099.280000 [0 lua] \"GET\" \"a")`,
		"time,key\n1,a\n01/02/2026 10:00,b\n2,c,d\n": `csv a@1000 (line 3: cannot read time "01/02/2026 10:00"; write Unix time, or the year first and with seconds, as in 2026-12-21 03:18:19.250) (line 4: expected 2 columns, found 3; put a key that holds ',' in quotes)`,
		"time,key\n1000,a\n1,b\n":                    "csv a@0 line 3: its time is 16m39s before an earlier line's; sort the trace by time, oldest first",
		"time,key\n46377.1377,a\n":                   `csv line 2: time "46377.1377" may be a spreadsheet's day number; write Unix time or 2026-12-21 03:18:19, or start at 0`,
		"time,key\n1,caf\xe9\n":                      "csv line 2: the encoding is not UTF-8 or UTF-16 (perhaps GBK or Windows-1252); save the file as UTF-8",
		"":                                           "the trace is empty",
		"time,key\n":                                 "csv the trace has no keys",
	} {
		if got := read(text); got != want {
			t.Errorf("%.200q:\n got %s\nwant %s", text, got, want)
		}
	}
	packed := gzipped("a\nb\n")
	if got := read(packed[:len(packed)-4]); !strings.Contains(got, "cut short") {
		t.Errorf("a truncated archive gives %s", got)
	}
}
