package trust

import (
	"crypto/rand"
	"reflect"
	"testing"
)

func FuzzToken(f *testing.F) {
	whole := JoinToken{[]string{"https://10.0.0.1:7443", "https://[fd00::1]:7443"}, Hash("authority"), rand.Text()}.String()
	if _, err := ParseJoinToken(" " + whole[:40] + "\r\n" + whole[40:]); err != nil {
		f.Fatal(err)
	}
	f.Add(whole)
	f.Fuzz(func(t *testing.T, text string) {
		if first, err := ParseJoinToken(text); err == nil {
			if again, err := ParseJoinToken(first.String()); err != nil || !reflect.DeepEqual(again, first) {
				t.Fatalf("%q gives %+v, and then %+v", text, first, again)
			}
		}
	})
}
