package tariff

import (
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/currency"

	"github.com/multiip/multiip/billing/money"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/moment"
	"github.com/multiip/multiip/internal/quantity"
	"github.com/multiip/multiip/internal/tomldoc"
)

// Limits, well above real use.
const (
	// MaxSource is the size of a tariff's file.
	MaxSource = 256 << 10
	maxTables = 64 // of each kind
	maxTitle  = 100
)

// Parse reads a tariff. Zone serves if it names none. An error names the file, the line and the cause.
func Parse(file, source string, zone *time.Location) (*Tariff, error) {
	if len(source) > MaxSource {
		return nil, fault.Invalid.Errorf("%s is larger than the limit of %d bytes", file, MaxSource)
	}
	top, err := tomldoc.Parse(file, source)
	if err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	t := &Tariff{
		Name:     strings.ToLower(tomldoc.Value(top, "name", "", name("tariff"))),
		zone:     tomldoc.Value(top, "zone", zone, moment.Zone),
		provider: tomldoc.Value(top, "provider", "site", title),
	}
	t.From = tomldoc.Value(top, "from", time.Time{}, func(text string) (time.Time, error) { return moment.Fixed(text, t.zone) })
	unit := tomldoc.Value(top, "currency", currency.XXX, parseCurrency)
	places, _ := currency.Standard.Rounding(unit)
	t.Currency, t.Places = unit.String(), int32(places)
	top.Check(t.Name != "", "name", `is missing: start with a line such as name = "standard"`)
	top.Check(unit != currency.XXX, "currency", `is missing: add a line such as currency = "EUR"`)
	top.Check(t.From.Equal(t.From.Truncate(5*time.Minute)), "from", "must be on a multiple of five minutes")

	for _, section := range tables(top, "band") {
		t.bands = append(t.bands, readBand(section))
	}
	shares := readShares(top)
	for _, section := range tables(top, "charge") {
		t.charges = append(t.charges, t.readCharge(section, shares))
	}
	top.Check(len(t.charges) > 0, "charge", "is missing: add at least one [[charge]]")
	if err := top.Finish(); err != nil {
		return nil, fault.Invalid.Errorf("%w", err)
	}
	return t, nil
}

func tables(t *tomldoc.Table, key string) []*tomldoc.Table {
	sections := t.Tables(key)
	t.Check(len(sections) <= maxTables, key, "is given %d times, and the limit is %d", len(sections), maxTables)
	return sections[:min(len(sections), maxTables)]
}

func name(what string) func(string) (string, error) {
	return func(text string) (string, error) { return text, label.Check(what, text) }
}

func names(t *tomldoc.Table, key string) []string {
	list := tomldoc.List(t, key, name(key))
	t.Check(len(list) <= maxTables, key, "has more than the limit of %d", maxTables)
	return slices.Compact(slices.Sorted(slices.Values(list)))
}

func title(text string) (string, error) {
	if len(text) > maxTitle || label.CheckUser(text) != nil {
		return "", fmt.Errorf("%.40q is not a line of 1 to %d bytes", text, maxTitle)
	}
	return text, nil
}

func parseCurrency(text string) (currency.Unit, error) {
	unit, err := currency.ParseISO(text)
	if err != nil {
		return unit, fmt.Errorf("%.40q is not an ISO 4217 code such as EUR, USD or JPY", text)
	}
	return unit, nil
}

func parsePrice(text string) (*money.Decimal, error) {
	price, err := money.Parse(text)
	if err == nil && price.Sign() < 0 {
		err = fmt.Errorf(`%s is negative: for a rebate, use kind = "discount" or "formula"`, price)
	}
	return &price, err
}

func readPrice(t *tomldoc.Table) money.Decimal {
	price := tomldoc.Value(t, "price", nil, parsePrice)
	if t.Check(price != nil, "price", "is missing"); price == nil {
		return money.Decimal{}
	}
	return *price
}

// parsePercent returns a part of 1.
func parsePercent(text string) (*big.Rat, error) {
	n, err := quantity.Number(strings.TrimSuffix(text, "%"))
	if err != nil || n.Sign() <= 0 || n.Cmp(rat(100)) > 0 {
		return nil, fmt.Errorf("%.40q is not a percentage above 0 and up to 100", text)
	}
	return n.Quo(n, rat(100)), nil
}

func (t *Tariff) readCharge(s *tomldoc.Table, shares []share) charge {
	kind := tomldoc.Value(s, "kind", "", tomldoc.OneOf("fixed", "volume", "time", "session", "percentile", "discount", "formula"))
	c := charge{name: tomldoc.Value(s, "name", kind, title)}
	s.Check(kind != "", "kind", "is missing: choose fixed, volume, time, session, percentile, discount or formula")
	s.Check(t.chargeNamed(c.name) < 0, "name", "%q is that of an earlier charge: give each its own", c.name)
	var bytes *Measure
	switch kind {
	case "fixed":
		c.pricer = fixed{readPrice(s), tomldoc.Value(s, "per", "month", tomldoc.OneOf("month", "user")) == "user"}
	case "volume":
		bytes = new(t.traffic(s))
		bytes.Out, bytes.In = sides(tomldoc.Value(s, "direction", "both", tomldoc.OneOf("both", "out", "in")))
		c.pricer = readMetered(s, "", quantity.SizeUnit, t.measure(*bytes))
	case "percentile":
		c.pricer = t.readPercentile(s)
	case "time":
		address := tomldoc.Value(s, "address", "any", tomldoc.OneOf("any", "static", "dynamic"))
		m := Measure{Kind: Held, Band: t.readBandName(s), Static: address != "dynamic", Dynamic: address != "static", Pools: names(s, "pool")}
		c.pricer = readMetered(s, "", timeUnit, t.measure(m))
	case "session":
		c.pricer = readMetered(s, "session", sessionUnit, t.measure(Measure{Kind: Sessions, Band: t.readBandName(s)}))
	case "discount":
		c.pricer = t.readDiscount(s)
		return c
	case "formula":
		c.pricer = t.readFormula(s)
	default:
		s.Ignore()
	}
	if own := readShares(s); len(own) > 0 {
		s.Check(bytes != nil || !slices.ContainsFunc(own, share.byClass), "share", "can go by class only in a charge for volume")
		shares = own
	}
	c.split = t.newSplit(shares, bytes)
	return c
}

func (t *Tariff) chargeNamed(name string) int {
	return slices.IndexFunc(t.charges, func(c charge) bool { return strings.EqualFold(c.name, name) })
}

func sides(direction string) (out, in bool) { return direction != "in", direction != "out" }

// traffic returns the volume, both ways, of a charge's classes and band.
func (t *Tariff) traffic(s *tomldoc.Table) Measure {
	return Measure{Kind: Volume, Out: true, In: true, Classes: names(s, "class"), Band: t.readBandName(s)}
}

func (t *Tariff) readBandName(s *tomldoc.Table) string {
	return tomldoc.Value(s, "band", "", func(text string) (string, error) {
		if i := slices.IndexFunc(t.bands, func(b band) bool { return strings.EqualFold(b.name, text) }); i >= 0 {
			return t.bands[i].name, nil
		}
		if strings.EqualFold(text, otherBand) {
			return otherBand, nil
		}
		return "", fmt.Errorf("there is no [[band]] named %.40q: add one, or use %q for the times that no band has", text, otherBand)
	})
}

func (t *Tariff) readPercentile(s *tomldoc.Table) pricer {
	m := t.traffic(s)
	m.Kind, m.Rank = Percentile, tomldoc.Value(s, "percentile", 950, parseRank)
	directions := []string{tomldoc.Value(s, "direction", "max", tomldoc.OneOf("max", "both", "out", "in"))}
	if directions[0] == "max" {
		directions = []string{"out", "in"}
	}
	var measures []int
	for _, direction := range directions {
		m.Out, m.In = sides(direction)
		measures = append(measures, t.measure(m))
	}
	p := readMetered(s, "", quantity.RateUnit, measures...)
	p.rate, p.unit = true, p.unit+"-month"
	return p
}

func parseRank(text string) (int, error) {
	part, err := parsePercent(text)
	if err == nil {
		if part.Mul(part, rat(1000)); part.IsInt() && part.Num().Int64() >= 500 {
			return int(part.Num().Int64()), nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a percentile from 50 to 100, in steps of 0.1", text)
}

func timeUnit(text string) (string, int64, error) {
	for unit, length := range map[string]time.Duration{"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": 24 * time.Hour} {
		if lower := strings.ToLower(text); lower != "" && strings.HasPrefix(unit+"s", lower) {
			return unit, length.Microseconds(), nil
		}
	}
	return "", 0, fmt.Errorf("%.40q is not second, minute, hour or day", text)
}

func sessionUnit(text string) (string, int64, error) {
	if strings.TrimSuffix(strings.ToLower(text), "s") != "session" {
		return "", 0, fmt.Errorf(`%.40q is not "session"`, text)
	}
	return "session", 1, nil
}

func readMetered(s *tomldoc.Table, unit string, unitOf func(string) (string, int64, error), measures ...int) metered {
	m := tomldoc.Value(s, "per", metered{unit: unit, per: 1}, func(text string) (m metered, err error) {
		m.unit, m.per, err = unitOf(text)
		return m, err
	})
	s.Check(m.unit != "", "per", `is missing: say what the price is for, such as "GB", "GiB", "hour" or "Mbit/s"`)
	m.measures = measures
	amount := func(text string) (*big.Rat, error) { return quantity.Parse(text, m.per, unitOf) }
	floor := tomldoc.Value(s, "included", new(big.Rat), amount)
	if floor.Sign() > 0 {
		m.tiers = []tier{{name: "included", upTo: floor}}
	}
	sections := tables(s, "tiers")
	if len(sections) == 0 {
		m.tiers = append(m.tiers, tier{price: readPrice(s)})
		return m
	}
	s.Check(tomldoc.Value(s, "price", nil, parsePrice) == nil, "price", "does not go with tiers, which each have their own")
	for i, section := range sections {
		next := tier{name: fmt.Sprint(i + 1), upTo: tomldoc.Value(section, "up_to", nil, amount), price: readPrice(section)}
		section.Check((next.upTo == nil) == (i == len(sections)-1), "up_to", "goes with every tier but the last, which has the rest")
		if m.tiers = append(m.tiers, next); next.upTo != nil {
			section.Check(next.upTo.Cmp(floor) > 0, "up_to", "must be above what is included, and above the tier before")
			floor = next.upTo
		}
	}
	return m
}

func (t *Tariff) readDiscount(s *tomldoc.Table) pricer {
	d := discount{
		part: tomldoc.Value(s, "percent", new(big.Rat), parsePercent),
		over: tomldoc.Value(s, "over", new(money.Decimal), parsePrice).Rat(),
		of: tomldoc.List(s, "of", func(text string) (int, error) {
			if i := t.chargeNamed(text); i >= 0 {
				return i, nil
			}
			return 0, fmt.Errorf("no earlier charge is named %.40q", text)
		}),
	}
	s.Check(d.part.Sign() > 0, "percent", "is missing")
	s.Check(len(t.charges) > 0, "kind", "must come after the charges that it lowers")
	return d
}
