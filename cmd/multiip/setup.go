package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/cmd/multiip/internal/doctor"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/loginhook"
)

const pamProfile = "/usr/share/pam-configs/multiip"

var sections = map[string]string{
	"controller": "[controller]\n# listen = \":7443\"    # for the dashboard, the API, and other machines\n",
	"agent":      "[agent]\nlinger = \"60s\"\nmode = \"reject\"      # or \"rewrite\", \"audit\"\n",
	"gateway":    "[gateway]\ninterval = \"10s\"     # between counter readings\n",
	"collector":  "# [[collector.exporter]]    # one for each device that sends flows\n# address = \"192.0.2.1\"\n",
	"export":     "# [[export.file]]           # or [[export.ipfix]], [[export.radius]]\n# path = \"/run/multiip/map.csv\"\n",
}

func configText(roles []string) string {
	text := "state_dir = \"/var/lib/multiip\"\nrun_dir = \"/run/multiip\"\n"
	for _, role := range config.RoleNames {
		if slices.Contains(roles, role) {
			text += "\n" + sections[role]
		}
	}
	return text
}

type initCmd struct {
	Roles []string `help:"The roles of a new config." default:"controller,agent,gateway" enum:"controller,agent,gateway"`
	NoPAM bool     `help:"Leave PAM as it is." name:"no-pam"`
}

func (c initCmd) Run(ctx context.Context, e *env) error {
	if !exists(e.path) {
		err := os.MkdirAll(filepath.Dir(e.path), 0o755) //nolint:gosec // the file has its own mode
		if err == nil {
			err = statefile.Replace(e.path, func(file io.Writer) error {
				_, err := io.WriteString(file, configText(c.Roles))
				return err
			})
		}
		if err != nil {
			return asRoot(err)
		}
		e.say("Wrote %s.", e.path)
	}
	cfg, err := e.config()
	if err != nil {
		return err
	}
	for _, role := range cfg.Roles() {
		if err := makeDirs(cfg, role); err != nil {
			return err
		}
	}
	if cfg.Agent != nil && !c.NoPAM {
		if err := enablePAM(ctx, e, cfg); err != nil {
			return err
		}
	}
	e.say("Next: run `%s`%s, and check with `multiip doctor`.", cmp.Or(when(hasService(), "systemctl enable --now multiip"), "multiip run"),
		when(cfg.Controller != nil && (cfg.Agent == nil || cfg.Agent.Binding != loginhook.Shared), ", add a pool with `multiip pool add users 10.77.0.0/16 --nat`"))
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// enablePAM uses Debian's tool where the module's profile is installed and fits, and says what to do elsewhere.
func enablePAM(ctx context.Context, e *env, cfg *config.Config) error {
	if !doctor.InPAM() && exists(pamProfile) && cfg.Agent.Socket == doctor.DefaultSocket {
		if err := system(ctx, "pam-auth-update", "--package", "--enable", "multiip"); err != nil {
			return err
		}
	}
	if doctor.InPAM() {
		e.say("The PAM module is in the login path.")
	} else {
		e.say("Add this line to the session stack of sshd, su and cron in /etc/pam.d:\n  %s", doctor.PAMLine(cfg.Agent.Socket))
	}
	return nil
}

type joinCmd struct {
	Token string `arg:"" help:"What 'multiip host token' printed, or - to read it from standard input."`
	NoPAM bool   `help:"Leave PAM as it is." name:"no-pam"`
}

func (c joinCmd) Run(ctx context.Context, e *env) error {
	cfg, err := config.Parse(e.path, configText(nil))
	if exists(e.path) {
		cfg, err = e.config()
	}
	if err == nil && c.Token == "-" {
		_, err = fmt.Scan(&c.Token)
	}
	if err != nil {
		return err
	}
	if cfg.Controller != nil {
		return fmt.Errorf("%s has a [controller] of its own: remove that section to join another", e.path)
	}
	// First, so that the token is not used up for a credential that cannot be kept.
	if err := errors.Join(os.MkdirAll(cfg.StateDir, 0o700), unix.Access(cfg.StateDir, unix.W_OK)); err != nil {
		return fmt.Errorf("cannot write to %s: run this as root", cfg.StateDir)
	}
	credential, err := api.Join(ctx, c.Token, cfg.Host, cfg.Controllers)
	if err == nil {
		err = credentialFormat.Save(credentialPath(cfg), credential)
	}
	if err != nil {
		return err
	}
	e.say("Joined as %s (%s).", cfg.Host, strings.Join(credential.Roles, ", "))
	return initCmd{Roles: credential.Roles, NoPAM: c.NoPAM}.Run(ctx, e)
}
