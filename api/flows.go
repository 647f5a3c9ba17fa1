package api

import (
	"context"
	"net/http"

	"github.com/multiip/multiip/meter"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/meter/ledger"
)

// SendFlowReading returns once a collector's reading is in the ledger.
func (c *Client) SendFlowReading(ctx context.Context, host string, reading meter.Reading) error {
	return post(ctx, c, hostPath(host, "/flow-readings"), reading)
}

// Journal returns what has happened after a position, and lets the controller forget the rest.
func (c *Client) Journal(ctx context.Context, host string, after int64) (export.Page, error) {
	return call[export.Page](ctx, c, http.MethodPost, hostPath(host, "/journal"), JournalRequest{after})
}

// ImportFlows adds to the ledger those flows that it does not have.
func (c *Client) ImportFlows(ctx context.Context, part ledger.Import) (ledger.Imported, error) {
	return call[ledger.Imported](ctx, c, http.MethodPost, "/flows/imports", part)
}

// AttributeFlows says whose each sample is, and stores nothing.
func (c *Client) AttributeFlows(ctx context.Context, samples []meter.Sample) ([]ledger.Series, error) {
	return call[[]ledger.Series](ctx, c, http.MethodPost, "/flows/attributions", samples)
}

// JournalRequest names the position up to which a reader has the journal.
type JournalRequest struct {
	After int64 `json:"after" minimum:"0"`
}
