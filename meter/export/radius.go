package export

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/url"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc6911"

	"github.com/multiip/multiip/internal/pace"
	"github.com/multiip/multiip/internal/spool"
	"github.com/multiip/multiip/internal/statefile"
)

// RADIUS is an accounting server (RFC 2866).
type RADIUS struct {
	Address, Secret string
	// NAS is the NAS-Identifier.
	NAS string
}

const (
	batchEvents = 500
	// longBacklog is the number of waiting batches from which updates are left out, as later records outdate them.
	longBacklog = 50
	// A request is sent each second, and made anew after attemptTime.
	attemptTime = 3 * time.Second
	maxText     = 253
)

// batch is records that wait for a server.
type batch struct {
	Queued time.Time `json:"queued"`
	Events []event   `json:"events"`
}

var batchFormat = statefile.Format[batch]{Version: 1}

type server struct {
	RADIUS
	spool        *spool.Spool[batch]
	trouble      pace.Trouble
	acknowledged atomic.Int64
}

func newServer(to RADIUS, dir string) (*server, error) {
	queue, err := spool.Open(filepath.Join(dir, "radius", url.PathEscape(to.Address)), "RADIUS records", batchFormat)
	return &server{RADIUS: to, spool: queue, trouble: pace.Trouble{Task: "get an answer from the RADIUS server " + to.Address}}, err
}

func (s *server) queue(events []event) error {
	backlog, _ := s.spool.Backlog()
	events = slices.DeleteFunc(slices.Clone(events), func(e event) bool { return e.Kind > updated || e.Kind == updated && backlog >= longBacklog })
	for chunk := range slices.Chunk(events, batchEvents) {
		if err := s.spool.Put(batch{time.Now(), chunk}); err != nil {
			return err
		}
	}
	return nil
}

// send returns once the server has acknowledged each record, in order.
func (s *server) send(ctx context.Context, b batch) error {
	for _, e := range b.Events {
		for !s.trouble.Note(ctx, s.attempt(ctx, e, b.Queued)) {
			if !pace.Sleep(ctx, time.Second) {
				return ctx.Err()
			}
		}
		s.acknowledged.Add(1)
	}
	return nil
}

func (s *server) attempt(ctx context.Context, e event, queued time.Time) error {
	ctx, cancel := context.WithTimeout(ctx, attemptTime)
	defer cancel()
	request, err := s.request(e, max(0, time.Since(queued)))
	if err != nil {
		return err
	}
	reply, err := (&radius.Client{Retry: time.Second}).Exchange(ctx, request, s.Address)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return errors.New("it is silent: check its address, its list of clients and the secret")
	case err == nil && reply.Code != radius.CodeAccountingResponse:
		return fmt.Errorf("it answered %s: use its accounting port", reply.Code)
	}
	return err
}

func (s *server) request(e event, delay time.Duration) (*radius.Packet, error) {
	p, lease := radius.New(radius.CodeAccountingRequest, []byte(s.Secret)), e.Lease
	setAddress := rfc2865.FramedIPAddress_Set
	if lease.Address.Is6() {
		setAddress = rfc6911.FramedIPv6Address_Set
	}
	err := errors.Join(
		rfc2866.AcctStatusType_Set(p, rfc2866.AcctStatusType(e.Kind)),
		rfc2866.AcctSessionID_SetString(p, lease.ID),
		rfc2865.UserName_SetString(p, lease.User[:min(len(lease.User), maxText)]),
		setAddress(p, lease.Address.AsSlice()),
		rfc2865.NASIdentifier_SetString(p, s.NAS),
		rfc2865.CalledStationID_SetString(p, lease.Host),
		rfc2869.EventTimestamp_Set(p, e.Time),
		rfc2866.AcctDelayTime_Set(p, rfc2866.AcctDelayTime(delay/time.Second)),
	)
	if e.Kind == started {
		return p, err
	}
	// Input is what came from the user.
	for attribute, n := range map[radius.Type]int64{
		rfc2866.AcctSessionTime_Type: int64(max(0, e.Time.Sub(lease.Start)) / time.Second),
		rfc2866.AcctInputOctets_Type: e.Counts.BytesOut, rfc2869.AcctInputGigawords_Type: e.Counts.BytesOut >> 32,
		rfc2866.AcctOutputOctets_Type: e.Counts.BytesIn, rfc2869.AcctOutputGigawords_Type: e.Counts.BytesIn >> 32,
		rfc2866.AcctInputPackets_Type: min(e.Counts.PacketsOut, math.MaxUint32), rfc2866.AcctOutputPackets_Type: min(e.Counts.PacketsIn, math.MaxUint32),
	} {
		p.Add(attribute, radius.NewInteger(uint32(n)))
	}
	return p, err
}
