package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/internal/iprange"
	"github.com/multiip/multiip/internal/sheet"
	"github.com/multiip/multiip/ipam"
	"github.com/multiip/multiip/mapsync"
)

type leaseCmd struct {
	List    leaseListCmd    `cmd:"" help:"List the leases that are held."`
	Reserve leaseReserveCmd `cmd:"" help:"Give a user a static address on a host, which needs no agent."`
	Release leaseReleaseCmd `cmd:"" help:"End the lease of an address."`
	Import  leaseImportCmd  `cmd:"" help:"Reserve addresses from a CSV with the columns user, host and address: all or none."`
	Export  leaseExportCmd  `cmd:"" help:"Write the static leases as a CSV that import takes."`
}

type leaseListCmd struct {
	User string `help:"Only this user's."`
	Host string `help:"Only this host's."`
	Pool string `help:"Only this pool's."`
}

func (c leaseListCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	leases, err := client.Leases(ctx, mapsync.Filter{User: c.User, Host: strings.ToLower(c.Host), Pool: c.Pool})
	if err != nil {
		return err
	}
	return show(e, leases, leaseHeader, leaseCells)
}

const leaseHeader = "USER UID HOST ADDRESS POOL KIND START"

func leaseCells(l ipam.Lease) []string {
	kind := "dynamic"
	if l.Static {
		kind = "static"
	}
	return []string{l.User, when(l.UID != 0, number(l.UID)), l.Host, l.Address.String(), l.Pool, kind, stamp(l.Start)}
}

type leaseReserveCmd struct {
	User    string `arg:""`
	Host    string `arg:""`
	Address string `arg:""`
}

func (c leaseReserveCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	wanted, err := reservation(c.User, c.Host, c.Address)
	if err != nil {
		return err
	}
	result, err := client.Reserve(ctx, api.Reservations{Reservations: []ipam.Reservation{wanted}})
	if err != nil {
		return err
	}
	if len(result.Refusals) > 0 {
		return errors.New(result.Refusals[0].Reason)
	}
	e.say("%s is %s's on %s.", wanted.Address, wanted.User, wanted.Host)
	return nil
}

func reservation(user, host, address string) (ipam.Reservation, error) {
	if i := slices.Index([]string{user, host, address}, ""); i >= 0 {
		return ipam.Reservation{}, fmt.Errorf("the %s is missing", leaseColumns[i][0])
	}
	prefix, err := iprange.ParsePrefix(address)
	if err != nil || !prefix.IsSingleIP() {
		_, err = iprange.ParseAddr(address)
	}
	// macOS saves an accent apart from its letter, and no login would match that name.
	return ipam.Reservation{User: userName(user), Host: strings.ToLower(host), Address: prefix.Addr()}, err
}

type leaseReleaseCmd struct {
	Address string `arg:""`
}

func (c leaseReleaseCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	addr, err := iprange.ParseAddr(c.Address)
	if err != nil {
		return err
	}
	leases, err := client.Leases(ctx, mapsync.Filter{Address: addr})
	if err != nil {
		return err
	}
	if len(leases) == 0 {
		return fmt.Errorf("nobody holds %s: see `multiip lease list`", addr)
	}
	if err = client.EndLease(ctx, leases[0].ID); err == nil {
		e.say("Ended the lease of %s to %s on %s.", addr, printable(leases[0].User), leases[0].Host)
	}
	return err
}

var leaseColumns = []sheet.Column{{"user", "username", "login", "account"}, {"host", "hostname", "machine"}, {"address", "ip", "ipaddress"}}

type leaseImportCmd struct{ sheetFile }

func (c leaseImportCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	var result ipam.Reserved
	parse := func(cells []string) (ipam.Reservation, error) { return reservation(cells[0], cells[1], cells[2]) }
	err := importSheet(c.sheetFile, len(leaseColumns), leaseColumns, parse, func(wanted []ipam.Reservation, dryRun bool) (_ map[int]string, err error) {
		result, err = client.Reserve(ctx, api.Reservations{Reservations: wanted, DryRun: dryRun})
		refusals := map[int]string{}
		for _, refusal := range result.Refusals {
			refusals[refusal.Index] = refusal.Reason
		}
		return refusals, err
	})
	if err != nil {
		return err
	}
	if e.json {
		return show(e, []ipam.Reserved{result}, "", nil)
	}
	e.say("%s %s; %d already there.", c.verb("Reserved", "reserve"), count(result.Added, "lease"), result.Unchanged)
	return nil
}

type leaseExportCmd struct{}

func (leaseExportCmd) Run(ctx context.Context, e *env, client *api.Client) error {
	leases, err := client.Leases(ctx, mapsync.Filter{})
	if err != nil {
		return err
	}
	if leases = slices.DeleteFunc(leases, func(l ipam.Lease) bool { return !l.Static }); e.json {
		return show(e, leases, "", nil)
	}
	rows := [][]string{{"user", "host", "address"}}
	for _, lease := range leases {
		rows = append(rows, []string{lease.User, lease.Host, lease.Address.String()})
	}
	return sheet.Write(os.Stdout, rows)
}
