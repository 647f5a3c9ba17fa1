package tomldoc

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// Parse returns the top table of a file's text.
func Parse(file, text string) (*Table, error) {
	var whole map[string]any // only to have the library check the syntax
	if err := toml.Unmarshal([]byte(text), &whole); err != nil {
		return nil, syntaxError(file, text, err)
	}
	root := &Table{doc: &document{file: file}}
	b := builder{}
	b.Reset([]byte(text))
	for current := root; b.NextExpression(); {
		switch node := b.Expression(); node.Kind {
		case unstable.Table, unstable.ArrayTable:
			parent, e := b.place(root, node)
			if e.list = node.Kind == unstable.ArrayTable; e.list || len(e.tables) == 0 {
				parent.addTable(e, b.line(node))
			}
			current = e.tables[len(e.tables)-1]
		default:
			b.keyValue(current, node)
		}
	}
	return root, root.doc.err
}

func syntaxError(file, text string, err error) error {
	decode, is := errors.AsType[*toml.DecodeError](err)
	if !is {
		return fmt.Errorf("%s: %w", file, err)
	}
	row, _ := decode.Position()
	lines := strings.Split(text, "\n")
	key, _, _ := strings.Cut(lines[min(max(row, 1), len(lines))-1], "=") // the value may be a password
	return fmt.Errorf(`%s:%d: %.60s: %s (TOML is lines of key = "value")`, file, row, strings.Trim(strconv.QuoteToGraphic(strings.TrimSpace(key)), `"`), strings.TrimPrefix(err.Error(), "toml: "))
}

type builder struct {
	unstable.Parser
	// Keys come in order, so lines are counted on from the last.
	offset, row int
}

func (b *builder) line(node *unstable.Node) int {
	keys := node.Key()
	keys.Next()
	if at := int(keys.Node().Raw.Offset); at > b.offset {
		b.row += strings.Count(string(b.Data()[b.offset:at]), "\n")
		b.offset = at
	}
	return b.row + 1
}

// place returns the entry that a node's dotted key names, and its table.
func (b *builder) place(t *Table, node *unstable.Node) (*Table, *entry) {
	var e *entry
	for keys, line := node.Key(), b.line(node); keys.Next(); {
		if e != nil {
			if len(e.tables) == 0 {
				t.addTable(e, line)
			}
			t = e.tables[len(e.tables)-1]
		}
		key := strings.ToLower(string(keys.Node().Data))
		if e = t.find(key); e == nil {
			e = &entry{key: key, line: line}
			if len(t.entries) < maxKeys {
				t.entries = append(t.entries, e)
			}
		}
	}
	return t, e
}

// maxKeys is far more than any table knows, so one of them is refused as unknown.
const maxKeys = 200

func (b *builder) keyValue(t *Table, node *unstable.Node) {
	t, e := b.place(t, node)
	if len(e.values)+len(e.tables) > 0 {
		t.complain(b.line(node), e.key, errors.New("is given twice"))
	}
	b.value(t, e, node.Value())
}

func (b *builder) value(t *Table, e *entry, node *unstable.Node) {
	switch children := node.Children(); node.Kind {
	case unstable.Array:
		for e.list = true; children.Next(); {
			b.value(t, e, children.Node())
		}
	case unstable.InlineTable:
		for inner := t.addTable(e, e.line); children.Next(); {
			b.keyValue(inner, children.Node())
		}
	case unstable.Integer:
		n, _ := strconv.ParseInt(string(node.Data), 0, 64) // the library has checked it
		e.values = append(e.values, strconv.FormatInt(n, 10))
	default:
		e.values = append(e.values, string(node.Data))
	}
}
