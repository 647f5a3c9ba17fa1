package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/flowfile"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/ledger"
)

type flowsImportCmd struct {
	Files        []string   `arg:"" name:"file" help:"The CSV or JSON of nfdump or pmacct, or a capture of exports, gzipped or not; - for standard input."`
	Flags        fileFlags  `embed:""`
	Meter        string     `default:"import" help:"The files count as the meter file:NAME, which takes each record once."`
	SamplingRate uint32     `placeholder:"N" help:"Scale by this, in place of any rate that the files state."`
	ClockOffset  offsetFlag `placeholder:"90s" help:"How far the meter's clock was ahead."`
	DryRun       bool       `help:"Check the files, and store nothing."`
}

type importResult struct {
	Meter   string `json:"meter"`
	Records int    `json:"records"`
	ledger.Imported
	Foreign int64 `json:"foreign"`
	Invalid int64 `json:"invalid"`
}

func (c flowsImportCmd) Run(ctx context.Context, e *env, cfg *config.Config, client *api.Client) error {
	name := strings.TrimPrefix(strings.ToLower(c.Meter), label.FileMeter)
	if err := label.Check("meter", name); err != nil {
		return err
	}
	importer, err := collector.NewImporter(ctx, client, name, collector.Mediation{SamplingRate: c.SamplingRate, ClockOffset: time.Duration(c.ClockOffset)}, cfg.Classes)
	if err != nil {
		return err
	}
	files, forget, err := rereadable(c.Files)
	defer forget()
	result := importResult{Meter: label.FileMeter + name}
	if err == nil {
		result.Records, err = c.check(ctx, files)
	}
	if err != nil {
		return fmt.Errorf("nothing was imported: %w", err)
	}
	if c.DryRun {
		e.say("Would import from %s.", count(result.Records, "record"))
	} else if err := c.store(ctx, files, importer); err != nil {
		return fmt.Errorf("%w (run the import again to complete it)", err)
	}
	tally := importer.Tally()
	result.Imported, result.Foreign, result.Invalid = importer.Result, tally.Foreign, tally.Invalid
	if result.Known += int(tally.Duplicates); e.json {
		return show(e, []importResult{result}, "", nil)
	} else if !c.DryRun {
		result.tell(e)
	}
	return nil
}

// check reads all files through, so that a bad one stores nothing.
func (c flowsImportCmd) check(ctx context.Context, files []string) (records int, err error) {
	r, err := c.Flags.reader()
	if err != nil {
		return 0, err
	}
	r.quiet = true
	bar := newProgress("Checking", files)
	defer bar.end()
	err = eachInput(files, func(in input) error {
		return r.read(ctx, bar.follow(in), nil, func(row flowfile.Row) error {
			records++
			return needTime(in, row)
		})
	})
	return records, err
}

func (c flowsImportCmd) store(ctx context.Context, files []string, importer *collector.Importer) error {
	r, err := c.Flags.reader()
	if err != nil {
		return err
	}
	var last time.Time
	bar := newProgress("Importing", files)
	err = eachInput(files, func(in input) error {
		importer.NextFile()
		return r.read(ctx, bar.follow(in), nil, func(row flowfile.Row) error {
			last = slices.MaxFunc([]time.Time{last, row.End}, time.Time.Compare)
			return importer.Add(ctx, row.Record)
		})
	})
	if bar.end(); err != nil {
		return err
	}
	if r.finish(); !r.Decoder.LostSince.IsZero() {
		importer.Lacks(r.Decoder.LostSince, slices.MaxFunc([]time.Time{last, r.Decoder.LostSince}, time.Time.Compare))
	}
	return importer.Flush(ctx)
}

func (r importResult) tell(e *env) {
	e.say("Added %d of %s to the meter %s; %d were there already, and %d are not between a user's address and the outside.",
		r.Added, count(r.Records, "record"), r.Meter, r.Known, r.Foreign)
	if r.Invalid > 0 {
		note("%s with an impossible count or time are left out: check --zone and --clock-offset", count(int(r.Invalid), "record"))
	}
	if r.Unattributed > 0 {
		note("%d have no user: see `multiip usage --meter %s`, and check --zone", r.Unattributed, r.Meter)
	}
	if r.Unbilled > 0 {
		note("%d are not billed, since another meter is: see `multiip pool set --meter`", r.Unbilled)
	}
}
