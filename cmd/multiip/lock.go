package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/multiip/multiip/cmd/multiip/internal/config"
)

var errRunning = errors.New("is running")

// lock makes the roles' folders and takes their locks, which last until unlock or the end of the process.
func lock(cfg *config.Config, roles ...string) (unlock func(), err error) {
	var files []*os.File
	unlock = func() {
		for _, file := range files {
			_ = file.Close()
		}
	}
	for _, role := range roles {
		if err := makeDirs(cfg, role); err != nil {
			unlock()
			return nil, err
		}
		// Two configs may share either folder.
		for _, path := range []string{filepath.Join(cfg.RunDir, role+".lock"), filepath.Join(cfg.Dir(role), "lock")} {
			file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
			if err == nil {
				files = append(files, file)
				if unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
					err = fmt.Errorf("the %s %w (it holds %s): stop it first", role, errRunning, path)
				}
			}
			if err != nil {
				unlock()
				return nil, asRoot(err)
			}
		}
	}
	return unlock, nil
}

func makeDirs(cfg *config.Config, role string) error {
	err := os.MkdirAll(cfg.RunDir, 0o755) //nolint:gosec // each socket in it guards itself
	if err == nil {
		err = os.MkdirAll(cfg.Dir(role), 0o700)
	}
	if err == nil {
		err = os.Chmod(cfg.Dir(role), 0o700) //nolint:gosec // a folder
	}
	return asRoot(err)
}

// asRoot gives a refusal its remedy.
func asRoot(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run this as root", err)
	}
	return err
}

func needNetAdmin() error {
	var held [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &held[0]); err != nil {
		return err
	}
	if os.Geteuid() != 0 || held[0].Effective&(1<<unix.CAP_NET_ADMIN) == 0 {
		return errors.New("no permission to change routes and nftables: run this as root, with CAP_NET_ADMIN")
	}
	return nil
}
