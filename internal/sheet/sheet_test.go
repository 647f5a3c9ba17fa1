package sheet

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/multiip/multiip/internal/label"
)

var columns = []Column{{"user", "login"}, {"host"}}

func TestRead(t *testing.T) {
	for text, want := range map[string]string{
		"user,host\nann,pc1\n":                             "[{2 [ann pc1] []}]",
		"sep=;\nList, 2026\n\nHOST;Note;User\npc1;a,b;ann": "[{5 [ann pc1] []}]",
		"login\thost\n\t\n ann\u00a0\tpc1\nlogin\thost\n":  "[{3 [ann pc1] []}]",
		"user,login,host\n\"a,\"\"b\", x, \"pc1\",,\nben":  `[{2 [a,"b pc1] []} {3 [ben ] []}]`,
		"user,host\n":                 "[]",
		"ann,pc1\n":                   "no header row",
		"user,host,User\n":            "two columns for user",
		"user,host\nsmith, ann,pc1\n": "line 2 has more cells",
	} {
		rows, err := Read(text, len(columns), columns...)
		for i := range rows {
			rows[i].Raw = nil
		}
		if got := fmt.Sprint(rows, err); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}

func FuzzWrittenCellsStayText(f *testing.F) {
	for _, seed := range []string{"=1+1", "@ann", "'=x'", "'", " ann", "' a", `DOM\ann`, `a"b`, "o'brien"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, user string) {
		_, _ = Read(user, len(columns), columns...)
		if label.CheckUser(user) != nil {
			return
		}
		var file strings.Builder
		if err := Write(&file, [][]string{{"user", "host"}, {user, "pc1"}}); err != nil {
			t.Fatal(err)
		}
		cell := strings.TrimLeft(strings.TrimPrefix(file.String(), "user,host\n"), `" `)
		rows, err := Read(file.String(), len(columns), columns...)
		if err != nil || !slices.Equal(rows[0].Cells, []string{user, "pc1"}) || user[0] != '"' && !negative.MatchString(user) && strings.ContainsAny(cell[:1], "=+-@") {
			t.Fatalf("%q is written as %q, and read as %v, %v", user, file.String(), rows, err)
		}
	})
}
