package tariff

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/parser"

	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/quantity"
	"github.com/multiip/multiip/internal/tomldoc"
)

// A formula has no loops and no variables of its own, so its length bounds its cost.
const (
	maxFormula = 2000
	maxNodes   = 300
)

// maxAmount is where a formula's result is cut off, either way.
var maxAmount = rat(1e18)

// A formula is parsed by expr, whose own machine would compute in floating
// point. Here each node becomes a function on exact fractions.
type (
	number    func(*evaluation) *big.Rat
	condition func(*evaluation) bool
)

// evaluation gathers the doubts of what a formula reads.
type evaluation struct {
	*pricing
	doubt Doubt
}

func (n number) price(p *pricing) {
	e := evaluation{pricing: p}
	result := greatest(least(n(&e), maxAmount), new(big.Rat).Neg(maxAmount))
	p.add("", rat(1), "formula", money.Round(result, p.Places), e.doubt)
}

func (t *Tariff) readFormula(s *tomldoc.Table) pricer {
	c := compiler{t, t.traffic(s)}
	n := tomldoc.Value(s, "formula", nil, c.compile)
	s.Check(n != nil, "formula", "is missing")
	return n
}

type compiler struct {
	tariff  *Tariff
	traffic Measure
}

func (c compiler) compile(text string) (number, error) {
	if len(text) > maxFormula {
		return nil, fmt.Errorf("is longer than the limit of %d bytes", maxFormula)
	}
	config := conf.CreateNew()
	config.MaxNodes = maxNodes
	tree, err := parser.ParseWithConfig(text, config)
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		return nil, errors.New(cause)
	}
	return c.number(tree.Node)
}

func constant(n *big.Rat) number { return func(*evaluation) *big.Rat { return n } }

var arithmetic = map[string]func(a, b *big.Rat) *big.Rat{"+": add, "-": sub, "*": mul, "/": quo}

func (c compiler) number(node ast.Node) (number, error) {
	switch n := node.(type) {
	case *ast.IntegerNode:
		return constant(rat(int64(n.Value))), nil
	case *ast.FloatNode: // its shortest spelling is the one that was typed, up to 15 digits
		exact, err := quantity.Number(strconv.FormatFloat(n.Value, 'f', -1, 64))
		return constant(exact), err
	case *ast.IdentifierNode:
		return c.variable(n.Value)
	case *ast.UnaryNode:
		if n.Operator == "-" || n.Operator == "+" {
			return c.fold(arithmetic[n.Operator], &ast.IntegerNode{}, n.Node)
		}
	case *ast.BinaryNode:
		if op := arithmetic[n.Operator]; op != nil {
			return c.fold(op, n.Left, n.Right)
		}
	case *ast.ConditionalNode:
		test, err1 := c.condition(n.Cond)
		yes, err2 := c.number(n.Exp1)
		no, err3 := c.number(n.Exp2)
		return func(e *evaluation) *big.Rat {
			if test(e) {
				return yes(e)
			}
			return no(e)
		}, cmp.Or(err1, err2, err3)
	case *ast.BuiltinNode:
		return c.call(n.Name, n.Arguments)
	case *ast.CallNode:
		return c.call(n.Callee.String(), n.Arguments)
	}
	return nil, fmt.Errorf("%.60q is not a number: a formula has + - * /, comparisons, and, or, not, ?: and functions", node)
}

func (c compiler) fold(op func(a, b *big.Rat) *big.Rat, nodes ...ast.Node) (number, error) {
	last, err := c.number(nodes[len(nodes)-1])
	if err != nil || len(nodes) == 1 {
		return last, err
	}
	before, err := c.fold(op, nodes[:len(nodes)-1]...)
	return func(e *evaluation) *big.Rat { return op(before(e), last(e)) }, err
}

func floor(n *big.Rat) *big.Rat { return new(big.Rat).SetInt(new(big.Int).Div(n.Num(), n.Denom())) }

var functions = map[string]func(*big.Rat) *big.Rat{
	"abs":   func(n *big.Rat) *big.Rat { return new(big.Rat).Abs(n) },
	"floor": floor,
	"ceil":  func(n *big.Rat) *big.Rat { return sub(rat(0), floor(sub(rat(0), n))) },
	"round": func(n *big.Rat) *big.Rat { return money.Round(n, 0).Rat() },
}

func (c compiler) call(name string, args []ast.Node) (number, error) {
	switch {
	case name == "min" && len(args) > 0:
		return c.fold(least, args...)
	case name == "max" && len(args) > 0:
		return c.fold(greatest, args...)
	case functions[name] != nil && len(args) == 1:
		arg, err := c.number(args[0])
		return func(e *evaluation) *big.Rat { return functions[name](arg(e)) }, err
	case name == "amount" && len(args) == 1:
		if text, is := args[0].(*ast.StringNode); is && c.tariff.chargeNamed(text.Value) >= 0 {
			return amountOf(c.tariff.chargeNamed(text.Value)), nil
		}
		return nil, fmt.Errorf("amount takes the name of an earlier charge in quotes, and not %.40s", args[0])
	}
	return nil, fmt.Errorf(`%.40q is not one of min(a, b, ...), max(a, b, ...), abs(a), floor(a), ceil(a), round(a) and amount("charge")`, name)
}

func amountOf(charges ...int) number {
	return func(e *evaluation) *big.Rat {
		sum := e.sum(charges...)
		e.doubt = e.doubt.Or(sum.Doubt)
		return sum.Amount.Rat()
	}
}

func (c compiler) variable(name string) (number, error) {
	if size, is := quantity.SizeUnits[name]; is {
		return constant(rat(size)), nil
	}
	traffic := func(kind Kind, rank int, direction string) Measure {
		m := c.traffic
		m.Kind, m.Rank = kind, rank
		m.Out, m.In = sides(direction)
		return m
	}
	band := c.traffic.Band
	measures := map[string]Measure{
		"bytes": c.traffic, "bytes_out": traffic(Volume, 0, "out"), "bytes_in": traffic(Volume, 0, "in"),
		"p95": traffic(Percentile, 950, "both"), "p95_out": traffic(Percentile, 950, "out"), "p95_in": traffic(Percentile, 950, "in"),
		"hours":        {Kind: Held, Band: band, Static: true, Dynamic: true},
		"static_hours": {Kind: Held, Band: band, Static: true}, "dynamic_hours": {Kind: Held, Band: band, Dynamic: true},
		"sessions": {Kind: Sessions, Band: band},
	}
	if m, is := measures[name]; is {
		i := c.tariff.measure(m)
		unit := map[Kind]*big.Rat{Volume: rat(1), Percentile: bitsPerSecond, Held: big.NewRat(1, time.Hour.Microseconds()), Sessions: rat(1)}[m.Kind]
		return func(e *evaluation) *big.Rat {
			e.doubt = e.doubt.Or(e.Values[i].Doubt)
			return mul(rat(e.Values[i].N), unit)
		}, nil
	}
	switch name {
	case "months":
		return func(e *evaluation) *big.Rat { return e.Months }, nil
	case "user_months":
		return func(e *evaluation) *big.Rat { return e.UserMonths }, nil
	case "subtotal":
		return amountOf(), nil
	}
	return nil, fmt.Errorf("%.40q is not one of %s, months, user_months, subtotal, or a unit such as GB",
		name, strings.Join(slices.Sorted(maps.Keys(measures)), ", "))
}

// comparisons has the results of Cmp for which each holds.
var comparisons = map[string][]int{"<": {-1}, "<=": {-1, 0}, "==": {0}, "!=": {-1, 1}, ">=": {0, 1}, ">": {1}}

func (c compiler) condition(node ast.Node) (condition, error) {
	if n, is := node.(*ast.UnaryNode); is && (n.Operator == "not" || n.Operator == "!") {
		inner, err := c.condition(n.Node)
		return func(e *evaluation) bool { return !inner(e) }, err
	}
	n, is := node.(*ast.BinaryNode)
	switch {
	case is && comparisons[n.Operator] != nil:
		difference, err := c.fold(sub, n.Left, n.Right)
		return func(e *evaluation) bool { return slices.Contains(comparisons[n.Operator], difference(e).Sign()) }, err
	case is && slices.Contains([]string{"and", "&&", "or", "||"}, n.Operator):
		left, err1 := c.condition(n.Left)
		right, err2 := c.condition(n.Right)
		if n.Operator == "and" || n.Operator == "&&" {
			return func(e *evaluation) bool { return left(e) && right(e) }, cmp.Or(err1, err2)
		}
		return func(e *evaluation) bool { return left(e) || right(e) }, cmp.Or(err1, err2)
	}
	return nil, fmt.Errorf("%.60q is not a comparison such as bytes > 10 * GB", node)
}
