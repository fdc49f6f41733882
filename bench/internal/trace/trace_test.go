package trace

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/hotkey/hotkey/internal/testkit"
)

func fileOf(text string) File {
	return File{Open: func() (io.ReadCloser, error) { return io.NopCloser(strings.NewReader(text)), nil }}
}

// read returns all warnings, and then the error, or the format and the uses as "KEY@MILLISECONDS".
// A write has a ! after its key, a read that cannot be served a ~, and any other request a ^.
func read(t *testing.T, text string, o Options) string {
	var got []string
	o.Warn = func(err error) { got = append(got, "("+err.Error()+")") }
	trace, err := Load(t.Context(), []File{fileOf(text)}, o)
	if err != nil {
		return strings.Join(append(got, err.Error()), " ")
	}
	defer trace.Close()

	got = append(got, string(trace.Layouts[0].Format))
	testkit.Must(t, trace.Each(func(u Use) error {
		u.Key += map[Kind]string{Write: "!", InnerRead: "~", Other: "^"}[u.Kind]
		if !u.Time.IsZero() {
			u.Key += fmt.Sprint("@", u.Time.UnixMilli()%100_000)
		}
		got = append(got, u.Key)
		return nil
	}))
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
		"Exported,2026-12-21 04:00:00\ntime,key\n1797823099.25,é\n1797823099.5,\"a,b\"\n",
		"time\tkey\n2026-12-21T11:18:19.25+08:00\té\ntime\tkey\n2026/12/21 03:18:19.500\ta,b\n",
		"date,time,key,note\n2026-12-21,03:18:19.25,é,\"two\nlines\"\n2026-12-21,03:18:19.5,\"a,b\",5\" disk\n",
	} {
		if got := read(t, text, Options{}); got != "csv é@99250 a,b@99500" {
			t.Errorf("%q: got %s", text, got)
		}
	}
}

func TestOrdinaryFiles(t *testing.T) {
	for text, want := range map[string]string{
		"b\n\n {a}:1 \r\nb,c\nstats:2026-12-21T03:18:19": "keys b {a}:1 b,c stats:2026-12-21T03:18:19",
		"a\n" + strings.Repeat("x", 3<<20) + "\nb":       "(line 2: it is longer than 1 MiB) keys a b",

		`::1 - bo [21/Dec/2026:11:18:19 +0800] "GET /sku/1?ref=a HTTP/1.1" 200 5 "-" "x"
::1 - - [21/Dec/2026:03:18:19 +0000] "-" 400 0
::1 - - [21/Dec/2026:03:18:19 +0000] "OPTIONS * HTTP/1.0" 200 0
::1 - - [21/Dec/2026:03:18:18 +0000] "POST /a \"b\" HTTP/2.0" 200 5`: `(line 2: it has no request with a path: "::1 - - [21/Dec/2026:03:18:19 +0000] \"-\" 400 0") ` +
			`access /a \"b\"!@98000 *^@99000 /sku/1@99000`,

		`OK
1797823099.250000 [0 [::1]:5] "mget" "a \"b\"" "\xe5\x95\x86"
1797823099.260000 [0 lua] "GET" "a"
1797823099.270000 [0 a] "SUNIONSTORE" "a" "b"
1797823099.280000 [0 lua] "GET" "a`: `(line 5: the command is cut short: "1797823099.280000 [0 lua] \"GET\" \"a") redis a "b"@99250 商@99250 a~@99260 a!@99270 b~@99270`,

		`::1 - - [21/Dec/2026:03:18:19 +0000] "GET /a HTTP/1.1" 200 5
2026/12/21 03:18:19 [error] 7#7: open() failed, request: "GET /a HTTP/1.1"
Dec 21 03:18:19 lb app: GET /a failed
2026-12-21 03:18:19,000:INFO:app:GET /b 200`: `(line 2: it repeats a request that has a line of its own: "2026/12/21 03:18:19 [error] 7#7: open() failed, request: \"GET /a HTTP/1.1\"") ` +
			`(line 3: its time has no year, as the others have: "Dec 21 03:18:19 lb app: GET /a failed") access /a@99000 /b@99000`,

		"ts=1797823099 key=a type=item_store":   "labelled a!@99000",
		"time,key,type\n1,a,get\n2,a,set":       "csv a@1000 a!@2000",
		"time,key,op\n1,a,REST.PUT.OBJECT":      "csv a!@1000",
		"time,key\n1000,a\n1,b\n":               "csv b@1000 a@0",
		"time,op,key\n1,r,a\n2,SET,a\n3,hget,a": "csv a@1000 a!@2000 a@3000",
		"time,op,key\n1,28,a\n":                 "csv a@1000",
		"time,url\n1,/a?b\n":                    "csv /a?b@1000",
		"0,a,b,8,200,0,get,0\n1,c,1,2,3,cas,60": "twitter a,b@0 c!@1000",
		`{"ts":1,"key":18446744073709551615}` + "\n" + `{"ts":2,"key":"k` + "\xac" + `"}`: "json 18446744073709551615@1000 k\xac@2000",
	} {
		if got := read(t, text, Options{}); got != want {
			t.Errorf("%.200q:\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestNamedFields(t *testing.T) {
	const access = `192.0.2.1:80 - bo [21/Dec/2026:03:18:19 +0000] "POST /a?b=1 HTTP/1.1" 200 5 "-" "x y" uid=7`
	for _, c := range []struct {
		text    string
		options Options
		want    string
	}{
		{access, Options{KeyField: "client"}, "access 192.0.2.1!@99000"},
		{access, Options{KeyField: "3", MethodField: "none"}, "access bo@99000"},
		{access, Options{KeyField: "9"}, "access x y!@99000"},
		{access, Options{KeyField: "uid"}, "access 7!@99000"},
		{access, Options{KeepQuery: true}, "access /a?b=1!@99000"},
		{"#Fields: date time s-ip cs-uri-stem c-ip\n2026-12-21 03:18:19 192.0.2.9 /a 192.0.2.1", Options{KeyField: "client"}, "w3c 192.0.2.1@99000"},
		{`{"ts":1797823099,"request":{"remote_addr":"192.0.2.1:5","uri":"/a"}}`, Options{KeyField: "client"}, "json 192.0.2.1@99000"},
		{"time,key\n45000,a", Options{TimeUnit: time.Millisecond}, "csv a@45000"},
		{"w 17 sku1", Options{KeyField: "3", TimeField: "2", MethodField: "1"}, "access sku1!@17000"},
		{"x,17,sku1", Options{KeyField: "3", TimeField: "2"}, "csv sku1@17000"},
		{"When,Block\n17,77", Options{KeyField: "block", TimeField: "1"}, "csv 77@17000"},
		{`{"a":{"at":17,"id":"x","do":"get"}}`, Options{KeyField: "a.id", TimeField: "a.at", MethodField: "a.do"}, "json x@17000"},
		{`{"ts":1797823099,"uri":"/a","args":"b=1"}`, Options{KeepQuery: true}, "json /a?b=1@99000"},
		{"a b\n1,2", Options{Format: Keys}, "keys a b 1,2"},
		{"key,size\na,1", Options{RefuseTimes: true}, "csv a"},
	} {
		if got := read(t, c.text, c.options); got != c.want {
			t.Errorf("%q with %+v:\n got %s\nwant %s", c.text, c.options, got, c.want)
		}
	}
}

func TestWhatIsNotUnderstoodIsAnError(t *testing.T) {
	packed := gzipped("a\nb\n")
	withRate, withTimes := Options{RefuseTimes: true}, Options{NeedTimes: true}
	for _, c := range []struct {
		text    string
		options Options
		want    []string
	}{
		{"", Options{}, []string{"the trace is empty"}},
		{"time,key\n", Options{}, []string{`"time,key"`}},
		{packed[:len(packed)-4], Options{}, []string{"cut short"}},
		{"time,client\n1,web1", Options{}, []string{"looks like a key", "time, client", "--key-field"}},
		{"time,key\n1,a", Options{KeyField: "id"}, []string{"time, key", "--key-field"}},
		{"time,key\n1,a", withRate, []string{"leave out --rate"}},
		{"time,key\n01/02/2026 10:00,b\n", Options{}, []string{`cannot read time "01/02/2026 10:00"`}},
		{"time,key\n2026-12-21 01:00:00 PM,b\n", Options{}, []string{"cannot read time"}},
		{"time,key\n1.79782E+09,b\n", Options{}, []string{"cannot read time"}},
		{"time,key\n1,a\n2,c,d\n", Options{}, []string{"line 3: expected 2 columns, found 3"}},
		{"time,key\n46377.1377,a\n", Options{}, []string{"line 2", "spreadsheet's day number"}},
		{"time,key\n1,caf\xe9\n", Options{}, []string{"line 2", "save the file as UTF-8"}},
		{"time,key\n1,a\n2,\"b\n3,c", Options{}, []string{"never closed"}},
		{"time,key\n1,a\n" + strings.Repeat("soon,a\n", 20), Options{}, []string{"only 1 of 21 lines", "line 3"}},
		{`{"a":{"b":1},"c":"x"}`, withRate, []string{"a.b, c", "--key-field"}},
		{`{"key":"a"}`, withTimes, []string{"--time-field", "--rate"}},
		{"2026-12-21 03:18:19 user 7 logged in", withRate, []string{"user 7 logged in", "--key-field", "--format keys"}},
		{"17|7|x", withRate, []string{"--format keys"}},
		{"[\n{\"key\":\"a\"}\n]", withRate, []string{"jq -c"}},
		{"time,op,key\n1,set,a\n2,x,a\n3,y,a", Options{}, []string{`whether "x" reads or writes`}},
		{`{"records":[{"time":1797823099,"path":"/a"}]}`, Options{}, []string{"jq -c"}},
		{`{"time":1797823099,"path":"/a"}{"time":1797823099,"path":"/b"}`, Options{}, []string{"jq -c"}},
		{`{"time":12,"path":"/a"}` + "\n" + `{"time":3,"path":"/a"}`, withTimes, []string{"--time-field"}},
		{"12341,512\n77,512\n900,512", Options{}, []string{"--key-field"}},
		{`[2026-12-21T03:18:19Z] "GET /a HTTP/2" 200 "192.0.2.9:80"`, Options{KeyField: "client"}, []string{"--key-field"}},
		{"a\nb", withTimes, []string{`"a"`, "--rate"}},
		{"a", Options{Format: "xml"}, []string{"unknown trace format"}},
	} {
		got := read(t, c.text, c.options)
		for _, want := range c.want {
			if !strings.Contains(got, want) {
				t.Errorf("%q gives no %q in: %s", c.text, want, got)
			}
		}
	}
}

func TestSortingThroughAFile(t *testing.T) {
	type use struct {
		order int64
		key   string
		kind  Kind
	}
	random := rand.New(rand.NewPCG(1, 0))
	for _, maxBytes := range []int{1, 5000, 1 << 20} {
		s := sorter{maxBytes: maxBytes}
		defer s.close()
		var want []use
		for range 2000 {
			u := use{order: random.Int64N(100)<<56 - 1<<62, key: strings.Repeat("k", 1+random.IntN(3)*100), kind: Kind(random.IntN(2))}
			want = append(want, u)
			testkit.Must(t, s.add(u.order, u.key, u.kind))
			if held := len(s.items)*itemSize + len(s.text); held >= maxBytes {
				t.Fatalf("%d bytes are held, with a limit of %d", held, maxBytes)
			}
		}
		slices.SortFunc(want, func(a, b use) int {
			return cmp.Or(cmp.Compare(a.order, b.order), cmp.Compare(a.key, b.key), cmp.Compare(a.kind, b.kind))
		})

		for pass := range 2 {
			var got []use
			testkit.Must(t, s.each(func(order int64, key string, kind Kind) error {
				got = append(got, use{order, key, kind})
				return nil
			}))
			if !slices.Equal(got, want) {
				t.Errorf("with %d bytes, pass %d is not in order", maxBytes, pass)
			}
		}
	}
}

func FuzzLoad(f *testing.F) {
	for _, text := range serverLogs() {
		f.Add(text.log, "")
		f.Add(text.log, "client")
	}
	f.Add("time,key\n1,\"a\n2,b\"\n", "2")
	f.Fuzz(func(t *testing.T, text, keyField string) {
		trace, err := Load(t.Context(), []File{fileOf(text)}, Options{KeyField: keyField})
		if err != nil {
			return
		}
		defer trace.Close()
		var last Use
		testkit.Must(t, trace.Each(func(u Use) error {
			if u.Key == "" || u.Time.Before(last.Time) {
				t.Fatalf("%+v follows %+v", u, last)
			}
			last = u
			return nil
		}))
	})
}
