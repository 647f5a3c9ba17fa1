// Command multiip gives each user of a shared Linux host an address of their own.
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
)

// version is set by the build.
var version = "development"

type commands struct {
	Config  string           `help:"The config file." env:"MULTIIP_CONFIG" default:"/etc/multiip/multiip.toml" placeholder:"FILE"`
	JSON    bool             `help:"Print one JSON array in place of a table."`
	Server  string           `help:"Ask this controller, with the token in $MULTIIP_TOKEN." env:"MULTIIP_SERVER" placeholder:"URL"`
	CA      string           `help:"With --server, trust what 'multiip authority' printed." env:"MULTIIP_CA" name:"ca" placeholder:"FILE"`
	Version kong.VersionFlag `help:"Print the version."`

	Init    initCmd   `cmd:"" group:"This machine" help:"Write a config, and put the PAM module in the login path."`
	Join    joinCmd   `cmd:"" group:"This machine" help:"Join a controller on another machine."`
	Run     runCmd    `cmd:"" group:"This machine" help:"Run the roles that have a section in the config."`
	Status  statusCmd `cmd:"" group:"This machine" help:"Say whether each role is ready, and fail unless all are."`
	Doctor  doctorCmd `cmd:"" group:"This machine" help:"Check the machine's set-up, and give remedies."`
	Reset   resetCmd  `cmd:"" group:"This machine" help:"Remove multiip's routes, guard, NAT and counters from the kernel."`
	Deinit  deinitCmd `cmd:"" group:"This machine" help:"Back out: remove the PAM line, stop the daemon, and reset. Config and data stay."`
	Configs configCmd `cmd:"" group:"This machine" name:"config" help:"Check the config."`

	Session sessionCmd `cmd:"" group:"Addresses" help:"Do what the PAM module does, for scripts."`
	Pool    poolCmd    `cmd:"" group:"Addresses" help:"Manage the pools that addresses come from."`
	Lease   leaseCmd   `cmd:"" group:"Addresses" help:"List, reserve and end leases."`
	Whois   whoisCmd   `cmd:"" group:"Addresses" help:"Say who was behind an address at a time."`
	History historyCmd `cmd:"" group:"Addresses" help:"List the addresses that a user has held."`
	Erase   eraseCmd   `cmd:"" group:"Addresses" help:"Erase a user's name from history and usage."`
	Map     mapCmd     `cmd:"" group:"Addresses" help:"Print the map of addresses and users, or follow it."`

	Usage      usageCmd      `cmd:"" group:"Traffic" help:"Sum the traffic of users."`
	Violations violationsCmd `cmd:"" group:"Traffic" help:"List packets that had a wrong source address."`
	Flows      flowsCmd      `cmd:"" group:"Traffic" help:"List connections; import, annotate and decode flow records."`
	Blocks     blocksCmd     `cmd:"" group:"Traffic" help:"List which public ports each private address has."`

	Me        meCmd        `cmd:"" group:"Billing" help:"Show your own address, usage, quota and cost. Any user may."`
	Customer  customerCmd  `cmd:"" group:"Billing" help:"Say which customer is charged for which user."`
	Quota     quotaCmd     `cmd:"" group:"Billing" help:"Set, list and top up limits."`
	Block     blockCmd     `cmd:"" group:"Billing" help:"Block or throttle a user by hand."`
	Unblock   unblockCmd   `cmd:"" group:"Billing" help:"Lift a block that was set by hand."`
	Blocklist blocklistCmd `cmd:"" group:"Billing" help:"List who is warned, throttled or blocked, and why."`
	Tariff    tariffCmd    `cmd:"" group:"Billing" help:"Add, try and assign price lists."`
	Invoice   invoiceCmd   `cmd:"" group:"Billing" help:"List, print and close a month's invoices."`

	Host    hostCmd    `cmd:"" group:"The fleet" help:"Invite, list and remove hosts."`
	Backup  backupCmd  `cmd:"" group:"The fleet" help:"Write the leases and the ledger to a file."`
	Restore restoreCmd `cmd:"" group:"The fleet" help:"Load a backup, with the controller stopped."`

	Token     tokenCmd     `cmd:"" group:"The API and the dashboard" help:"Make, list and revoke tokens."`
	Audit     auditCmd     `cmd:"" group:"The API and the dashboard" help:"List who has changed what."`
	Authority authorityCmd `cmd:"" group:"The API and the dashboard" help:"Print the certificate that signs the controllers' own."`

	Completion completionCmd `cmd:"" group:"Help" help:"Print a script that completes commands in a shell."`
	Manual     manualCmd     `cmd:"" group:"Help" help:"Print every command with its flags, in Markdown."`
	Complete   completeCmd   `cmd:"" hidden:"" passthrough:""`
}

func newParser(cli *commands) *kong.Kong {
	return kong.Must(cli, kong.Name("multiip"), kong.Description("An address for each user of a shared Linux host."), kong.Help(helpWithExamples),
		kong.Vars{"version": "multiip " + version}, kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}))
}

func main() {
	var cli commands
	parser := newParser(&cli)
	args := os.Args[1:]
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if err != nil {
		fmt.Fprintf(os.Stderr, "multiip: %v (see --help)\n", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal kills
	command.BindTo(ctx, (*context.Context)(nil))
	e := &env{path: cli.Config, json: cli.JSON, server: cli.Server, authority: cli.CA}
	if err := errors.Join(command.BindSingletonProvider(e.config), command.BindSingletonProvider(e.client)); err != nil {
		panic(err)
	}
	if err := command.Run(e); err != nil {
		fmt.Fprintf(os.Stderr, "multiip: %v\n", cmp.Or(e.failure, err))
		os.Exit(1)
	}
}

// env is what the flags of all commands say. A command's Run may also take the
// config or a client, which are then made for it.
type env struct {
	path string
	json bool
	// server, if set, takes the place of the config in finding a controller.
	server, authority string
	// loaded is the config, once it has been read.
	loaded *config.Config
	// failure is why the config or the client could not be made. The command
	// parser would put the name of a Go type before it.
	failure error
}

func (e *env) config() (*config.Config, error) {
	if e.loaded != nil {
		return e.loaded, nil
	}
	cfg, err := config.Load(e.path)
	if e.failure = err; err == nil {
		e.loaded = cfg
	}
	return cfg, err
}

func (e *env) client() (client *api.Client, _ error) {
	if e.server != "" {
		client, e.failure = connectByToken(e.server, os.Getenv("MULTIIP_TOKEN"), e.authority)
	} else if cfg, err := e.config(); err == nil {
		client, e.failure = connect(cfg)
	}
	return client, e.failure
}
