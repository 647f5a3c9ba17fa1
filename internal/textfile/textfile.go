// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Read returns the text of a file of at most limit bytes, as [Decode] does.
func Read(path string, limit int64) (text string, guessed bool, err error) {
	file, err := os.Open(path)
	if err != nil {
		return "", false, err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", false, err
	}
	if int64(len(raw)) > limit {
		return "", false, fmt.Errorf("%s is larger than the limit of %d MiB", path, limit>>20)
	}
	if text, guessed, err = Decode(raw); err != nil {
		return "", false, fmt.Errorf("%s: %w", path, err)
	}
	return text, guessed, nil
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns raw as UTF-8 with "\n" line ends and no byte order mark. Text
// that is not Unicode is guessed to be Windows-1252.
func Decode(raw []byte) (text string, guessed bool, err error) {
	enc := detect(raw)
	decoded, err := enc.NewDecoder().Bytes(raw)
	if err != nil || bytes.ContainsRune(decoded, 0) {
		return "", false, errors.New("it has NUL bytes, so it is not text: save it as UTF-8 text")
	}
	text = strings.TrimRight(strings.TrimLeft(string(decoded), "\ufeff"), "\x1a")
	return lineEnds.Replace(text), enc == charmap.Windows1252, nil
}

// NewReader is [Decode] for a text of any size. It tells the encoding by the start.
func NewReader(from io.Reader) io.Reader {
	const sample = 64 << 10
	raw := bufio.NewReaderSize(from, sample)
	start, _ := raw.Peek(sample)
	enc := detect(start)
	if enc == charmap.Windows1252 && utf8.Valid(start[:bytes.LastIndexByte(start, '\n')+1]) && len(start) == sample {
		enc = encoding.Nop // the sample ends within a character
	}
	text := bufio.NewReader(enc.NewDecoder().Reader(raw))
	if first, _, err := text.ReadRune(); err == nil && first != '\ufeff' {
		_ = text.UnreadRune()
	}
	return &newlines{from: text}
}

// newlines turns every line end into "\n".
type newlines struct {
	from    io.Reader
	afterCR bool
}

func (r *newlines) Read(p []byte) (int, error) {
	n, err := r.from.Read(p)
	kept := p[:0]
	for _, b := range p[:n] {
		switch {
		case b == '\r':
			kept = append(kept, '\n')
		case b == '\n' && r.afterCR, b == '\x1a':
		default:
			kept = append(kept, b)
		}
		r.afterCR = b == '\r'
	}
	return len(kept), err
}

func detect(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	// Without a mark, UTF-16 shows in the zero halves of its many ASCII characters.
	start := raw[:min(len(raw), 256)]
	zero := bytes.IndexByte(start, 0)
	if bytes.Count(start, []byte{0}) < len(start)/8 {
		zero = -1
	}
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case starts("\xff\xfe"), zero%2 == 1:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case zero >= 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case utf8.Valid(raw):
		return encoding.Nop
	default:
		return charmap.Windows1252
	}
}
