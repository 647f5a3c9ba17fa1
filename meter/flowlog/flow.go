// Package flowlog records single connections: a gateway's NAT log and flow
// detail, and the owners of those on a shared address. Events can be lost, so it says when it saw them all, and
// no bill rests on it.
package flowlog

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/multiip/multiip/internal/fault"
	"github.com/multiip/multiip/internal/label"
	"github.com/multiip/multiip/meter"
)

// maxBatch bounds the flows of one batch.
const maxBatch = 20_000

// Flow is a user's connection. A later record of it replaces an earlier one.
type Flow struct {
	ID string `json:"id"`
	// User is set by an agent, or else by the controller. It is empty unless exactly one user held the address.
	User     string     `json:"user"`
	Protocol uint8      `json:"protocol"`
	Address  netip.Addr `json:"address"`
	Port     uint16     `json:"port"`
	// Public is what the remote end saw, if that was not Address.
	Public     netip.Addr `json:"public,omitzero"`
	PublicPort uint16     `json:"public_port,omitempty"`
	// Remote is kept only where the admin has asked for it.
	Remote     netip.Addr `json:"remote,omitzero"`
	RemotePort uint16     `json:"remote_port,omitempty"`

	Start time.Time `json:"start"`
	// End is when conntrack dropped the flow, or last showed one that is Open.
	End  time.Time `json:"end"`
	Open bool      `json:"open"`
	// Incomplete says that the flow's beginning or end was missed, with some of its counts.
	Incomplete bool `json:"incomplete"`
	meter.Counts
}

// Batch is the flows that began, ended or were seen again in some time.
type Batch struct {
	Meter string    `json:"meter"`
	From  time.Time `json:"from"`
	To    time.Time `json:"to"`
	Run   Run       `json:"run"`
	Flows []Flow    `json:"flows"`
}

// Run is a time in which no event was lost.
type Run struct {
	ID      string    `json:"id"`
	Since   time.Time `json:"since"`
	Through time.Time `json:"through"`
}

func (b Batch) validate() error {
	if len(b.Flows) > maxBatch {
		return fault.Invalid.Errorf("a batch has %d flows, and the limit is %d", len(b.Flows), maxBatch)
	}
	seen := make(map[string]bool, len(b.Flows))
	for _, flow := range b.Flows {
		if seen[flow.ID] || label.Check("flow", flow.ID) != nil {
			return fault.Invalid.Errorf("flow %.64q is in the batch twice, or has no usable id", flow.ID)
		}
		if flow.User != "" {
			if err := label.CheckUser(flow.User); err != nil {
				return err
			}
		}
		seen[flow.ID] = true
	}
	return cmp.Or(label.CheckMeter(b.Meter), label.Check("run", b.Run.ID))
}
