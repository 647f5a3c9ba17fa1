package controller

import (
	"context"
	"strings"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/journal"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/meter/ledger"
)

func (r router) addFlowRecords() {
	accept(r, large(r.operation("POST /hosts/{host}/flow-readings", "Report a reading of flow records", collectors)), func(ctx context.Context, in *fromHost[meter.Reading]) error {
		if !strings.HasPrefix(in.Body.Meter, label.ExporterMeter) {
			return fault.Invalid.Errorf("the name of an exporter's meter starts with %q", label.ExporterMeter)
		}
		return r.record(ctx, in.Body)
	})
	answer(r, r.operation("POST /hosts/{host}/journal", "Read the journal", exports), func(ctx context.Context, in *fromHost[api.JournalRequest]) (export.Page, error) {
		return journal.Read[export.Entry](ctx, r.db, in.Host, in.Body.After)
	})
	answer(r, large(r.operation("POST /flows/imports", "Import flows, each once", admins)), func(ctx context.Context, in *body[ledger.Import]) (ledger.Imported, error) {
		return r.ledger.Import(ctx, in.Body)
	})
	answer(r, large(r.operation("POST /flows/attributions", "Say whose some flows are", readers)), func(ctx context.Context, in *body[[]meter.Sample]) ([]ledger.Series, error) {
		return r.ledger.Attribute(ctx, in.Body)
	})
}
