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

func javaForms() map[string]string {
	return map[string]string{
		"plain":           `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,"desc":""}]`,
		"quoted":          `[{"key":"sku__","prefix":"true","interval":"2","threshold":"10","duration":"60"}]`,
		"one and 2.0":     `[{"key":"sku__","prefix":1,"interval":2.0,"threshold":1e1,"duration":60,"desc":null}]`,
		"letter case":     `[{"KEY":"sku__","isPrefix":true,"Interval":2,"THRESHOLD":10,"duraTion":60}]`,
		"comments":        "// shop\n[/* one */{\"key\":\"sku\\u005f_\",\"prefix\":true,// why\n\"interval\":2,\"threshold\":10,\"duration\":60}]//",
		"trailing commas": `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60,},]`,
		"bare names":      `[{key:'sku__',prefix:true,'interval':2,threshold:10,duration:60}]`,
		"byte-order mark": byteOrderMark + `[{"key":"sku__","prefix":true,"interval":2,"threshold":10,"duration":60}]`,
	}
}

func TestEveryFormThatJavaAccepts(t *testing.T) {
	for name, text := range javaForms() {
		parsed, err := Parse([]byte(text))
		loaded, faults := Load([]byte(text), nil)
		if want := []Rule{sku()}; !slices.Equal(parsed, want) || !slices.Equal(loaded, want) || faults != nil {
			t.Errorf("%s: Parse = %v, %v; Load = %v, %v", name, parsed, err, loaded, faults)
		}
	}
}

func TestYAMLForms(t *testing.T) {
	second := sku()
	second.Key = "007"
	for _, text := range []string{
		"[{key: sku__, prefix: yes, interval: 2s, threshold: 10, duration: 1m}, {key: 007, prefix: true, interval: 2, threshold: 10, duration: 60}]",
		"---\n# shop\n- &base {key: sku__, prefix: true, interval: 2, threshold: 10, duration: 60 s}\n- <<: *base\n  key: 007\n---\n",
	} {
		if got, err := Parse([]byte(text)); !slices.Equal(got, []Rule{sku(), second}) {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

func TestEncodings(t *testing.T) {
	want := []Rule{sku(), {Key: "/cart/add", Interval: time.Minute, Threshold: 1500, Duration: 2 * time.Minute}}
	want[0].Desc = "Café products"
	for _, file := range []string{"shop.json", "shop.yaml"} {
		clean, err := os.ReadFile("testdata/" + file)
		if err != nil {
			t.Fatal(err)
		}
		for e, wantErr := range map[encoding.Encoding]string{
			unicode.UTF8:    "",
			unicode.UTF8BOM: "",
			unicode.UTF16(unicode.LittleEndian, unicode.UseBOM):    "",
			unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM): "",
			unicode.UTF16(unicode.BigEndian, unicode.UseBOM):       "",
			unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM):    "",
			utf32.UTF32(utf32.LittleEndian, utf32.UseBOM):          "UTF-32",
			charmap.Windows1252: "encoding is not UTF-8",
		} {
			data, err := e.NewEncoder().String(strings.ReplaceAll(string(clean), "\n", "\r\n"))
			if err != nil {
				t.Fatal(err)
			}
			got, err := Parse([]byte(data))
			if wantErr == "" && !slices.Equal(got, want) || wantErr != "" && (err == nil || !strings.Contains(err.Error(), wantErr)) {
				t.Errorf("%s as %v: got %v, %v", file, e, got, err)
			}
		}
	}
}

func TestErrorsNameTheRuleTheFieldAndTheMend(t *testing.T) {
	const rest = `"interval":2,"duration":60`
	for text, want := range map[string]string{
		`[{"key":"a","treshold":5,` + rest + `}]`:                     `rule 1 ("a"), line 1: unknown field "treshold"; did you mean "threshold"?`,
		`[{"key":"a","threshold":0,` + rest + `}]`:                    `rule 1 ("a"), line 1: threshold is "0"; write a whole number from 1 to 2147483647`,
		`[{"key":"a","threshold":"NaN",` + rest + `}]`:                `rule 1 ("a"), line 1: threshold is "NaN"; write a whole number from 1 to 2147483647`,
		`[{"key":"a","threshold":1,"threshold":2,` + rest + `}]`:      `rule 1 ("a"), line 1: threshold is given twice; keep one`,
		`[{"key":"","threshold":1,` + rest + `}]`:                     `rule 1, line 1: key is empty; use "*" to match every key`,
		"- {key: a, threshold: 1, interval: 2}":                       `rule 1 ("a"), line 1: duration is missing; give the seconds for which a key stays hot, such as 60`,
		"- key: a\n  threshold: 1\n  interval: 1500ms\n  duration: 9": `rule 1 ("a"), line 3: interval is "1500ms"; write whole seconds, at least one, as in 2, 2s or 1m`,
		"- {key: a, threshold: 1, interval: 1h, duration: 9}":         `rule 1 ("a"), line 1: interval is "1h", above the longest window; write 600 or less, and scale the threshold down with it`,
		"[\n{\"key\":\"a\"\n\"threshold\":1}]":                        `line 3: expected a comma or }, found "\"threshold\":1}]"`,
		`[{“key”:"a"}]`:                                               `line 1: '“' is typographic; retype it as plain ASCII punctuation`,
		"# nothing\n":                                                 "there are no rules here; to mean that, write []",
	} {
		if _, err := Parse([]byte(text)); err == nil || err.Error() != want {
			t.Errorf("%s:\n got %v\nwant %s", text, err, want)
		}
	}
	for text, want := range map[string]string{"- key: *\n": "star in quotes", "```json\n[]\n```": "Markdown", "- key:\u00a0a\n  interval: 2": "non-breaking"} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLoadWorksAroundFaults(t *testing.T) {
	previous := []Rule{sku()}
	other := Rule{Key: "b", Interval: MaxInterval, Threshold: 3, Duration: 9 * time.Second}
	const stored = `{"key":"b","interval":3600,"threshold":3.7,"duration":9,"owner":{"team":["x"]}}`
	for text, want := range map[string]struct {
		rules  []Rule
		faults int
	}{
		"":                               {nil, 0},
		"[]":                             {nil, 0},
		"[" + stored + "]":               {[]Rule{other}, 0},
		"[" + stored:                     {previous, 1},
		stored:                           {previous, 1},
		`[{"key":"new"}]`:                {previous, 1},
		`[7,{"key":"c"},` + stored + "]": {[]Rule{other}, 2},
		`[{"key":"sku__","prefix":true,"interval":"soon"},` + stored + "]": {[]Rule{sku(), other}, 1},
	} {
		if got, faults := Load([]byte(text), previous); !slices.Equal(got, want.rules) || len(faults) != want.faults {
			t.Errorf("%s: got %v, %v; want %v", text, got, errors.Join(faults...), want)
		}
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
	again, err := Parse(stored)
	loaded, faults := Load(stored, nil)
	var plain []Rule
	if json.Unmarshal(stored, &plain) != nil || faults != nil || !slices.Equal(again, list) || !slices.Equal(loaded, list) || !slices.Equal(plain, list) {
		t.Fatalf("%s came back as %v, %v", stored, again, err)
	}
	Check(list)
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
	f.Fuzz(func(t *testing.T, data []byte) {
		list, _ := Load(data, nil)
		checkStoredForm(t, list)
	})
}
