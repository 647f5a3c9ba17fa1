package main

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/multiip/multiip/api"
	"github.com/multiip/multiip/cmd/multiip/internal/config"
	"github.com/multiip/multiip/internal/statefile"
	"github.com/multiip/multiip/internal/textfile"
)

var credentialFormat = statefile.Format[api.Credential]{Version: 1}

func credentialPath(cfg *config.Config) string { return filepath.Join(cfg.StateDir, "credential.json") }

// connect returns a client of the controller on this machine, or of the one that it has joined.
func connect(cfg *config.Config) (*api.Client, error) {
	if cfg.Controller != nil {
		return api.Local(cfg.Socket("controller")), nil
	}
	credential, err := credentialFormat.Load(credentialPath(cfg))
	switch {
	case errors.Is(err, fs.ErrNotExist) && len(cfg.Controllers) == 0: // the controller may have a config of its own
		return api.Local(cfg.Socket("controller")), nil
	case errors.Is(err, fs.ErrNotExist):
		return nil, errors.New("this host has not joined: run `multiip host token` on the controller, and `multiip join` here")
	case errors.Is(err, fs.ErrPermission):
		return nil, errors.New("no permission to read this host's credential: run this as root")
	case err != nil:
		return nil, err
	case credential.Host != cfg.Host:
		return nil, fmt.Errorf("this host joined as %s and is now called %s: set host = %[1]q in the config, or join again", credential.Host, cfg.Host)
	case len(cfg.Controllers) > 0:
		credential.Controllers = cfg.Controllers
	}
	return api.Remote(credential), nil
}

// connectByToken has the token from the environment, since every user of a host can read a command line.
func connectByToken(server, token, authority string) (*api.Client, error) {
	if !strings.HasPrefix(server, "https://") {
		return nil, fmt.Errorf("the server %.80q is not a URL such as https://10.0.0.1:7443", server)
	}
	if token == "" {
		return nil, errors.New("a server needs a token: set MULTIIP_TOKEN to one from `multiip token add`")
	}
	if authority == "" {
		return api.WithToken(server, token, nil), nil
	}
	text, _, err := textfile.Read(authority, 1<<20)
	roots := x509.NewCertPool()
	if err == nil && !roots.AppendCertsFromPEM([]byte(text)) {
		err = fmt.Errorf("%s has no certificate: save what `multiip authority` prints", authority)
	}
	return api.WithToken(server, token, roots), err
}
