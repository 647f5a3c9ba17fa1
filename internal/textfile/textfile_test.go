package textfile

import (
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	const want = "user,€\njürgen\n"
	for _, enc := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, charmap.Windows1252,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			raw, _ := enc.NewEncoder().Bytes([]byte(strings.ReplaceAll(want, "\n", end)))
			if got, guessed, err := Decode(raw); got != want || err != nil || guessed != (enc == charmap.Windows1252) {
				t.Errorf("%q gives %q, %v, %v", raw, got, guessed, err)
			}
		}
	}
	for _, raw := range []string{"PK\x03\x04\x14\x00\x00\x00\x00\x00", "user,host,address\nan\x00n,pc1,10.0.0.1\n"} {
		if _, _, err := Decode([]byte(raw)); err == nil {
			t.Errorf("%q is taken for text", raw)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if text, _, err := Decode(raw); err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00")) {
			t.Fatalf("%q gives %q", raw, text)
		}
	})
}
