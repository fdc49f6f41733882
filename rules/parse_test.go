package rules

import (
	"encoding/json"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func sku() Rule {
	return Rule{Key: "sku__", Prefix: true, Interval: 2 * time.Second, Threshold: 10, Duration: time.Minute}
}

// javaForms returns ways to write sku() that Java accepts, by name.
func javaForms() map[string]string {
	return map[string]string{
		"plain":           `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":""}]`,
		"quoted":          `[{"key":"sku__","prefix":"true","interval":"2","threshold":"10","duration":"60"}]`,
		"one and 2.0":     `[{"key":"sku__","prefix":1,"interval":2.0,"threshold":1e1,"duration":60,"desc":null}]`,
		"letter case":     `[{"KEY":"sku__","isPrefix":true,"Interval":2,"THRESHOLD":10,"duraTion":60}]`,
		"trailing commas": `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,},]`,
		"bare names":      `[{key:'sku__',prefix:true,'interval':2,threshold:10,duration:60}]`,
		"byte-order mark": byteOrderMark + `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60}]`,
		"comments": `// shop
[/* one */{"key":"sku\u005f_","prefix":true,// why
"interval":2,"threshold":10,"duration":60}]//`,
	}
}

func TestEveryFormThatJavaAccepts(t *testing.T) {
	want := []Rule{sku()}
	for name, text := range javaForms() {
		parsed, err := Parse([]byte(text))
		if !slices.Equal(parsed, want) {
			t.Errorf("%s: Parse = %v, %v", name, parsed, err)
		}

		loaded, faults := Load([]byte(text), nil)
		if !slices.Equal(loaded, want) || faults != nil {
			t.Errorf("%s: Load = %v, %v", name, loaded, faults)
		}
	}
}

func TestYAMLForms(t *testing.T) {
	const flow = "[{key: sku__, prefix: yes, interval: 2s, threshold: 10, duration: 1m}, " +
		"{key: 007, prefix: true, interval: 2, threshold: 10, duration: 60}]"
	const merged = `---
# shop
- &base {key: sku__, prefix: true, interval: 2, threshold: 10, duration: 60 s}
- <<: *base
  key: 007
---
`
	want := []Rule{sku(), sku()}
	want[1].Key = "007"

	for _, text := range []string{flow, merged} {
		if got, err := Parse([]byte(text)); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

// readAs returns a file from testdata as a Windows editor would save it in an encoding.
func readAs(t *testing.T, name string, e encoding.Encoding) []byte {
	t.Helper()
	text, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	encoded, err := e.NewEncoder().String(strings.ReplaceAll(string(text), "\n", "\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	return []byte(encoded)
}

func TestEncodings(t *testing.T) {
	accepted := []encoding.Encoding{
		unicode.UTF8,
		unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	refused := map[encoding.Encoding]string{
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM): "UTF-32",
		charmap.Windows1252:                           "encoding is not UTF-8",
	}
	want := []Rule{sku(), {Key: "/cart/add", Interval: time.Minute, Threshold: 1500, Duration: 2 * time.Minute}}
	want[0].Desc = "Café products"

	for _, file := range []string{"shop.json", "shop.yaml"} {
		for _, e := range accepted {
			if got, err := Parse(readAs(t, file, e)); !slices.Equal(got, want) {
				t.Errorf("%s as %v: got %v, %v", file, e, got, err)
			}
		}
		for e, wantErr := range refused {
			_, err := Parse(readAs(t, file, e))
			if err == nil || !strings.Contains(err.Error(), wantErr) {
				t.Errorf("%s as %v: got %v, want an error with %q", file, e, err, wantErr)
			}
		}
	}
}

func TestErrorsNameTheRuleTheFieldAndTheFix(t *testing.T) {
	const rest = `"interval":2,"duration":60`
	cases := []struct{ text, want string }{
		{
			text: `[{"key":"a","treshold":5,` + rest + `}]`,
			want: `rule 1 ("a"), line 1: unknown field "treshold"; did you mean "threshold"?`,
		},
		{
			text: `[{"key":"a","threshold":0,` + rest + `}]`,
			want: `rule 1 ("a"), line 1: threshold is "0"; write a whole number from 1 to 2147483647, or never`,
		},
		{
			text: `[{"key":"a","threshold":"NaN",` + rest + `}]`,
			want: `rule 1 ("a"), line 1: threshold is "NaN"; write a whole number from 1 to 2147483647, or never`,
		},
		{
			text: `[{"key":"a","threshold":1,"threshold":2,` + rest + `}]`,
			want: `rule 1 ("a"), line 1: threshold is given twice; keep one`,
		},
		{
			text: `[{"key":"a","threshold":1,"prefix":"sku",` + rest + `}]`,
			want: `rule 1 ("a"), line 1: prefix is "sku"; write true or false, and put the prefix itself in key`,
		},
		{
			text: `[{"key":"a","threshold":1,"relaxed":"very",` + rest + `}]`,
			want: `rule 1 ("a"), line 1: relaxed is "very"; write true or false`,
		},
		{
			text: `[{"key":"a","threshold":1,"relax":true,` + rest + `}]`,
			want: `rule 1 ("a"), line 1: unknown field "relax"; did you mean "relaxed"?`,
		},
		{
			text: `[{"key":"","threshold":1,` + rest + `}]`,
			want: `rule 1, line 1: key is empty; use "*" to match every key`,
		},
		{
			text: "- {key: a, threshold: 1, interval: 2}",
			want: `rule 1 ("a"), line 1: duration is missing; give the seconds for which a key stays hot, such as 60`,
		},
		{
			text: "- key: a\n  threshold: 1\n  interval: 1500ms\n  duration: 9",
			want: `rule 1 ("a"), line 3: interval is "1500ms"; write whole seconds, at least one, as in 2, 2s or 1m`,
		},
		{
			text: "- {key: a, threshold: 1, interval: 1h, duration: 9}",
			want: `rule 1 ("a"), line 1: interval is "1h", above the longest window; ` +
				`write 600 or less, and scale the threshold down with it`,
		},
		{
			text: "[\n{\"key\":\"a\"\n\"threshold\":1}]",
			want: `line 3: expected a comma or }, found "\"threshold\":1}]"`,
		},
		{
			text: `[{“key”:"a"}]`,
			want: `line 1: '“' is typographic; retype it as plain ASCII punctuation`,
		},
		{
			text: "- {key: a, match: b*, threshold: never}",
			want: `rule 1 ("a"), line 1: has both key and match; keep one`,
		},
		{
			text: "- {match: b*, prefix: true, threshold: never}",
			want: `rule 1 ("b*"), line 1: prefix goes with key, not with match; drop it, and end the pattern with *`,
		},
		{
			text: "- {match: 'b[a', threshold: never}",
			want: `rule 1 ("b[a"), line 1: match "b[a" has a [ that is never closed; add ], or write \[ for the bracket itself`,
		},
		{
			text: "- {match: [ab], threshold: never}",
			want: `rule 1, line 1: match must be a single pattern; put it in quotes, or write a rule for each`,
		},
		{
			text: "- {match: '', threshold: never}",
			want: `rule 1, line 1: match is empty; give a pattern in quotes, such as "user:*:profile"`,
		},
		{
			text: "- {pattern: b*, threshold: never}",
			want: `rule 1, line 1: unknown field "pattern"; did you mean "match"?`,
		},
		{
			text: "- {match: b*, threshold: nevr}",
			want: `rule 1 ("b*"), line 1: threshold is "nevr"; write a whole number from 1 to 2147483647, or never`,
		},
		{
			text: strings.Repeat("- {match: b*, threshold: never}\n", maxPatterns+1),
			want: "an app may have 256 patterns, and this has 257; join some, or use key with prefix true",
		},
		{
			text: "# nothing\n",
			want: "there are no rules here; to mean that, write []",
		},
	}
	for _, c := range cases {
		_, err := Parse([]byte(c.text))
		if err == nil || err.Error() != c.want {
			t.Errorf("%s:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestYAMLErrorsSuggestAFix(t *testing.T) {
	for text, want := range map[string]string{
		"- key: *\n":                   "star in quotes",
		"- match: *:cart\n":            "pattern in quotes",
		"- match: [ab]*\n":             "pattern in quotes",
		`- match: "a\*"`:               "single quotes",
		"```json\n[]\n```":             "Markdown",
		"- key:\u00a0a\n  interval: 2": "non-breaking",
	} {
		_, err := Parse([]byte(text))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLoadWorksAroundFaults(t *testing.T) {
	previous := []Rule{sku()}

	// Java caps this rule's interval, drops its threshold's fraction, and ignores its owner.
	const sloppy = `{"key":"b","interval":3600,"threshold":3.7,"duration":9,"owner":{"team":["x"]}}`
	forgiven := Rule{Key: "b", Interval: MaxInterval, Threshold: 3, Duration: 9 * time.Second}
	const brokenSKU = `{"key":"sku__","prefix":true,"interval":"soon"}`

	cases := []struct {
		text   string
		want   []Rule
		faults int
	}{
		{text: ""},
		{text: "[]"},
		{text: "[" + sloppy + "]", want: []Rule{forgiven}},
		{text: "[" + sloppy, want: previous, faults: 1},
		{text: sloppy, want: previous, faults: 1},
		{text: `[{"key":"new"}]`, want: previous, faults: 1},
		{text: `[7,{"key":"c"},` + sloppy + "]", want: []Rule{forgiven}, faults: 2},
		{text: "[" + brokenSKU + "," + sloppy + "]", want: []Rule{sku(), forgiven}, faults: 1},
	}
	for _, c := range cases {
		got, faults := Load([]byte(c.text), previous)
		if !slices.Equal(got, c.want) || len(faults) != c.faults {
			t.Errorf("%s: got %v, %v; want %v and %d faults", c.text, got, errors.Join(faults...), c.want, c.faults)
		}
	}
}

// skuWith returns a list of sku() with one more field.
func skuWith(field string) []byte {
	return []byte(`[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,` + field + `}]`)
}

func TestSpellingsOfRelaxed(t *testing.T) {
	for field, relaxed := range map[string]bool{
		`"relaxed":true`:   true,
		`"relaxed":"True"`: true,
		`RELAXED:1`:        true,
		`"relaxed":"on"`:   true,
		`"relaxed":false`:  false,
		`"relaxed":0`:      false,
		`"relaxed":"no"`:   false,
		`"relaxed":""`:     false,
		`"relaxed":null`:   false,
	} {
		want := []Rule{sku()}
		want[0].Relaxed = relaxed

		if got, err := Parse(skuWith(field)); !slices.Equal(got, want) {
			t.Errorf("%s: Parse = %v, %v", field, got, err)
		}
		if got, faults := Load(skuWith(field), nil); !slices.Equal(got, want) || faults != nil {
			t.Errorf("%s: Load = %v, %v", field, got, faults)
		}
		checkStoredForm(t, want)
	}
}

func TestRelaxedInYAMLCanBeMergedAndOverridden(t *testing.T) {
	const text = `
- &base {key: sku__, prefix: true, interval: 2, threshold: 10, duration: 60, relaxed: yes}
- {<<: *base}
- {<<: *base, relaxed: no}
`
	want := []Rule{sku(), sku(), sku()}
	want[0].Relaxed = true
	want[1].Relaxed = true

	if got, err := Parse([]byte(text)); !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestABadValueOfRelaxedIsRefusedInAFileAndIgnoredInEtcd(t *testing.T) {
	previous := []Rule{sku()}
	previous[0].Relaxed = true

	for _, value := range []string{`"very"`, `2`, `[true]`, `{"reads":true}`, "\"\xff\""} {
		text := skuWith(`"relaxed":` + value)
		if got, err := Parse(text); err == nil {
			t.Errorf("%q: Parse = %v, want an error", value, got)
		}
		if got, faults := Load(text, previous); !slices.Equal(got, []Rule{sku()}) || faults != nil {
			t.Errorf("%q: Load = %v, %v; want the rule, not relaxed", value, got, faults)
		}
	}
}

func TestRelaxedIsWrittenOnlyWhenTrue(t *testing.T) {
	relaxed := sku()
	relaxed.Relaxed = true
	const want = `[
  {"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":""},
  {"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":"","relaxed":true}
]`
	if got := Marshal([]Rule{sku(), relaxed}); string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestMarshalEscapesWhatDoesNotPrint(t *testing.T) {
	r := sku()
	r.Desc = "商品<\x1b\u009b\u202e\U000e0001\">"
	if want := `"desc":"商品<\u001b\u009b\u202e\udb40\udc01\">"}`; !strings.HasSuffix(r.String(), want) {
		t.Errorf("got %s, want it to end %s", r, want)
	}
}

// checkStoredForm checks that valid rules survive being stored, for us and for a plain JSON parser.
func checkStoredForm(t *testing.T, list []Rule) {
	t.Helper()
	stored := Marshal(list)
	if parsed, err := Parse(stored); !slices.Equal(parsed, list) {
		t.Fatalf("Parse read %s as %v, %v", stored, parsed, err)
	}
	if loaded, faults := Load(stored, nil); faults != nil || !slices.Equal(loaded, list) {
		t.Fatalf("Load read %s as %v, %v", stored, loaded, faults)
	}
	var plain []Rule
	if err := json.Unmarshal(stored, &plain); err != nil || !slices.Equal(plain, list) {
		t.Fatalf("encoding/json read %s as %v, %v", stored, plain, err)
	}

	for _, text := range [][]byte{FormatYAML(list), FormatJSON(list)} {
		if parsed, err := Parse(text); !slices.Equal(parsed, list) {
			t.Fatalf("Parse read %s as %v, %v", text, parsed, err)
		}
	}

	Check(list) // It must not panic.
	set := NewSet(list)
	for _, r := range list {
		if got := set.Match(r.Key); r.Key != "" && got.Key != r.Key {
			t.Fatalf("%q matches %v", r.Key, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range javaForms() {
		f.Add([]byte(text))
	}
	f.Add(skuWith(`"relaxed":true`))
	f.Add([]byte(`[{"match":"u:*:[a-c]?","threshold":"never"}]`))
	f.Add(Marshal([]Rule{cart()}))
	f.Add([]byte("- &a {key: '*', interval: 1m, threshold: 1, duration: 2s}\n- <<: *a\n  key: b\n"))
	f.Add([]byte("\xff\xfe[\x00]\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := Parse(data); err == nil {
			checkStoredForm(t, list)
		}
	})
}

func FuzzLoad(f *testing.F) {
	for _, text := range javaForms() {
		f.Add([]byte(text))
	}
	f.Add(skuWith(`"relaxed":true`))
	f.Add([]byte(`[{"match":"u:*:[a-c]?","threshold":"never"}]`))
	f.Add(Marshal([]Rule{cart()}))
	f.Fuzz(func(t *testing.T, data []byte) {
		list, _ := Load(data, nil)
		checkStoredForm(t, list)
	})
}
