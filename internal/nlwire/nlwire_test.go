package nlwire

import (
	"bytes"
	"testing"
)

func FuzzAttributes(f *testing.F) {
	f.Add([]byte("\x05\x00\x01\x80x\x00\x00\x00\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		total := 0
		for _, value := range Attributes(data) {
			total += len(value)
		}
		for m := range Messages(data) {
			total = max(total, len(m.Body))
		}
		if data = data[:min(len(data), 1000)]; !bytes.Equal(Find(Append(AppendString(nil, 1, "a"), 2, data), 2), data) || total > cap(data) {
			t.Fatalf("%q does not come back whole", data)
		}
	})
}
