package collector

import (
	"context"
	"math"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/flowwire"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/internal/recent"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/ledger"
	"github.com/multiip/multiip/natgw/portblock"
)

const (
	// filePart is how many records go to the controller at once.
	filePart = 10_000
	// recentRows is how far apart in a file two rows may be to be compared.
	recentRows = 1 << 18
	// anyAge lets a file have flows from any time.
	anyAge = math.MaxInt64
)

// Archive is what files need of the controller.
type Archive interface {
	Pools(ctx context.Context) ([]ipam.PoolStatus, error)
	Layouts(ctx context.Context) ([]portblock.Layout, error)
	ImportFlows(ctx context.Context, part ledger.Import) (ledger.Imported, error)
	AttributeFlows(ctx context.Context, samples []meter.Sample) ([]ledger.Series, error)
}

func askScope(ctx context.Context, archive Archive) (scope, error) {
	statuses, err := archive.Pools(ctx)
	if err != nil {
		return scope{}, err
	}
	pools := make([]ipam.Pool, len(statuses))
	for i, status := range statuses {
		pools[i] = status.Pool
	}
	layouts, err := archive.Layouts(ctx)
	return newScope(pools, layouts), err
}

// Importer sends the records of some files to the ledger, as one meter.
type Importer struct {
	// Result is complete after [Importer.Flush].
	Result ledger.Imported

	archive  Archive
	scope    scope
	mediator *mediator
	part     ledger.Import
	count    int64
	// alike counts the different rows that agree in all that is read of them, and ids has each one's id.
	alike, ids recent.Map[uint64]
}

// NewImporter returns an importer for the meter "file:" and name.
func NewImporter(ctx context.Context, archive Archive, name string, m Mediation, classes meter.RuleSet) (*Importer, error) {
	scope, err := askScope(ctx, archive)
	return &Importer{
		archive: archive, scope: scope, mediator: newMediator(m, classes, anyAge),
		part:  ledger.Import{Meter: label.FileMeter + name, RuleSet: classes.Version()},
		alike: recent.Map[uint64]{Limit: recentRows}, ids: recent.Map[uint64]{Limit: recentRows},
	}, err
}

// Tally returns what has become of the records so far.
func (im *Importer) Tally() Tally { return im.mediator.Tally }

// NextFile says that the following records are of another file, which may have the same flows in another form.
func (im *Importer) NextFile() {
	im.alike, im.ids = recent.Map[uint64]{Limit: recentRows}, recent.Map[uint64]{Limit: recentRows}
}

// Add takes the next record.
func (im *Importer) Add(ctx context.Context, r flowwire.Record) error {
	// In whole seconds, which is all that some forms have.
	likeness := r.Hash(uint64(r.Start.Unix()), uint64(r.End.Unix()), r.Forward.Bytes, r.Forward.Packets, r.Reverse.Bytes)
	u, counts := im.mediator.mediate(&r, im.scope, time.Now())
	if !counts {
		return nil
	}
	if u.flow.Misdated { // it has no second under which to find it again
		im.mediator.Counted, im.mediator.Invalid = im.mediator.Counted-1, im.mediator.Invalid+1
		return nil
	}
	var known bool
	if u.flow.ID, known = im.ids.Get(likeness ^ r.Origin); !known {
		earlier, _ := im.alike.Get(likeness)
		u.flow.ID = likeness + earlier
		im.alike.Put(likeness, earlier+1)
		im.ids.Put(likeness^r.Origin, u.flow.ID)
	}
	im.part.Samples, im.count = append(im.part.Samples, u.sample()), im.count+max(u.BytesOut, u.BytesIn, u.PacketsOut, u.PacketsIn)
	if len(im.part.Samples) < filePart && im.count < fullCount {
		return nil
	}
	return im.Flush(ctx)
}

// Lacks notes a time of which records are missing.
func (im *Importer) Lacks(from, to time.Time) {
	im.part.Gaps = append(im.part.Gaps, ledger.Gap{From: from.Add(-im.mediator.ClockOffset), To: to.Add(-im.mediator.ClockOffset)})
}

// Flush sends what has been added.
func (im *Importer) Flush(ctx context.Context) error {
	got, err := im.archive.ImportFlows(ctx, im.part)
	sum := &im.Result
	sum.Added, sum.Known, sum.Unattributed, sum.Unbilled = sum.Added+got.Added, sum.Known+got.Known, sum.Unattributed+got.Unattributed, sum.Unbilled+got.Unbilled
	im.part.Samples, im.part.Gaps, im.count = nil, nil, 0
	return err
}

// Namer finds the users at the ends of flows.
type Namer struct {
	archive  Archive
	scope    scope
	mediator *mediator
}

// NewNamer returns a namer for flows whose exporter's clock is ahead by an offset.
func NewNamer(ctx context.Context, archive Archive, offset time.Duration) (*Namer, error) {
	scope, err := askScope(ctx, archive)
	return &Namer{archive, scope, newMediator(Mediation{ClockOffset: offset}, nil, anyAge)}, err
}

// Users returns the user at the source and at the destination of each record, where there is one.
func (n *Namer) Users(ctx context.Context, records []flowwire.Record) ([][2]string, error) {
	users := make([][2]string, len(records))
	var samples []meter.Sample
	var places []*string
	for i, r := range records {
		ends := [2]netip.AddrPort{netip.AddrPortFrom(r.Src, r.SrcPort), netip.AddrPortFrom(r.Dst, r.DstPort)}
		for e, end := range ends {
			if side := n.scope.side(end.Addr()); side != foreign {
				u := usage{address: end.Addr(), class: meter.DefaultClass, flow: n.mediator.date(&r, time.Now()), shared: side == shared}
				u.port = meter.Port{Protocol: r.Protocol, Number: end.Port(), Remote: ends[1-e]}
				samples, places = append(samples, u.sample()), append(places, &users[i][e])
			}
		}
	}
	if len(samples) == 0 {
		return users, nil
	}
	owners, err := n.archive.AttributeFlows(ctx, samples)
	for i, owner := range owners[:min(len(owners), len(places))] {
		*places[i] = owner.User
	}
	return users, err
}
