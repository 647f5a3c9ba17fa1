package main

import (
	"github.com/multiip/multiip/api/controller"
	"github.com/multiip/multiip/cmd/multiip/internal/health"
	"github.com/multiip/multiip/loginhook"
	"github.com/multiip/multiip/meter/collector"
	"github.com/multiip/multiip/meter/export"
	"github.com/multiip/multiip/natgw"
)

func agentFigures(s loginhook.Stats) []health.Figure {
	return []health.Figure{
		{Name: "leases", Help: "Leases bound on this host.", Value: int64(s.Leases)},
		{Name: "waiting", Help: "Users on this host who have no lease yet.", Value: int64(s.Waiting)},
		{Name: "spooled_readings", Help: "Readings that wait for the controller.", Value: int64(s.Backlog)},
		{Name: "logins_total", Help: "Logins of managed users.", Value: s.Logins},
		{Name: "logins_without_lease_total", Help: "Logins that got no lease in time.", Value: s.Failed},
		{Name: "violations_total", Help: "Packets with a wrong source address.", Value: s.Violations},
		{Name: "repairs_total", Help: "Times that routes or the guard were put back.", Value: s.Repairs},
	}
}

func gatewayFigures(s natgw.Stats) []health.Figure {
	return []health.Figure{
		{Name: "spooled_readings", Help: "Readings that wait for the controller.", Value: int64(s.Backlog)},
		{Name: "repairs_total", Help: "Times that NAT or the counters were put back.", Value: s.Repairs},
	}
}

func controllerFigures(s controller.Stats) []health.Figure {
	figures := []health.Figure{
		{Name: "pools", Help: "Pools in the map.", Value: int64(s.Pools)},
		{Name: "leases", Help: "Leases held in the map.", Value: int64(s.Leases)},
		{Name: "failed_logins_total", Help: "Requests with an unknown secret.", Value: s.FailedLogins},
	}
	add := func(name, help, label, of string, value int64) {
		figures = append(figures, health.Figure{Name: name, Help: help, Label: label, Of: of, Value: value})
	}
	for _, p := range s.Fullness {
		add("pool_addresses", "Addresses that logins draw from.", "pool", p.Name, p.Size)
		add("pool_held", "Addresses that are leased.", "pool", p.Name, int64(p.Held))
		add("pool_resting", "Addresses in quarantine.", "pool", p.Name, int64(p.Resting))
	}
	for host, silent := range s.Hosts {
		add("host_silent", "Whether a role of the host has stopped its heartbeats.", "host", host, health.Flag(silent))
	}
	for meter, silent := range s.Meters {
		add("meter_silent", "Whether the meter's readings have stopped.", "meter", meter, health.Flag(silent))
	}
	for reason, bytes := range s.Unattributed {
		add("unattributed_bytes", "Bytes of the last hour that have no user.", "reason", reason, bytes)
	}
	return figures
}

func collectorFigures(s collector.Stats) []health.Figure {
	return []health.Figure{
		{Name: "datagrams_total", Help: "Datagrams from listed exporters.", Value: s.Datagrams},
		{Name: "unlisted_total", Help: "Datagrams from other addresses.", Value: s.Strangers},
		{Name: "malformed_total", Help: "Datagrams that could not be read.", Value: s.Malformed},
		{Name: "flows_total", Help: "Records that were counted to an address.", Value: s.Counted},
		{Name: "foreign_total", Help: "Records that are not between a user's address and the outside.", Value: s.Foreign},
		{Name: "duplicates_total", Help: "Datagrams and records that came twice.", Value: s.Duplicates},
		{Name: "invalid_total", Help: "Records with an impossible count.", Value: s.Invalid},
		{Name: "lost_total", Help: "Records, sets and datagrams that are known to be missing.", Value: s.Lost},
		{Name: "awaiting_template", Help: "Sets of records that wait for their template.", Value: int64(s.Waiting)},
		{Name: "spooled_readings", Help: "Readings that wait for the controller.", Value: int64(s.Backlog)},
	}
}

func exportFigures(s export.Stats) []health.Figure {
	return []health.Figure{
		{Name: "ipfix_datagrams_total", Help: "IPFIX datagrams sent.", Value: s.Datagrams},
		{Name: "radius_records_total", Help: "RADIUS records that a server has acknowledged.", Value: s.Acknowledged},
		{Name: "spooled_batches", Help: "Batches of RADIUS records that wait for a server.", Value: int64(s.Backlog)},
	}
}
