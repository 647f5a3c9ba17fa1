// Package etcd opens the store that holds leases: a member inside this process,
// or a site's own cluster.
package etcd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/server/v3/embed"
	"go.etcd.io/etcd/server/v3/etcdserver/api/v3client"
	"go.uber.org/zap"
)

// Client is a connection, and the embedded member behind it if there is one.
type Client struct {
	*clientv3.Client
	member *embed.Etcd
}

// Embed starts a one-member cluster with its data in dir. It listens on
// nothing: the client reaches it by function calls.
func Embed(ctx context.Context, dir string) (*Client, error) {
	cfg := embed.NewConfig()
	cfg.Name = "multiip"
	cfg.Dir = dir
	cfg.InitialCluster = cfg.InitialClusterFromName(cfg.Name)
	cfg.ListenPeerUrls, cfg.ListenClientUrls = nil, nil
	cfg.AutoCompactionMode, cfg.AutoCompactionRetention = embed.CompactorModePeriodic, "10m"
	cfg.SnapshotCount, cfg.SnapshotCatchUpEntries = 2000, 100 // there is no follower to catch up
	cfg.TickMs, cfg.ElectionMs = 50, 250
	cfg.ZapLoggerBuilder = embed.NewZapLoggerBuilder(fatalOnly())
	member, err := embed.StartEtcd(cfg)
	if err != nil {
		return nil, fmt.Errorf("start the embedded etcd in %s: %w", dir, err)
	}
	select {
	case <-member.Server.ReadyNotify():
		return &Client{v3client.New(member.Server), member}, nil
	case <-ctx.Done():
		member.Close()
		return nil, ctx.Err()
	}
}

// fatalOnly lets etcd explain why it ends the process. Its other errors reach
// us as return values.
func fatalOnly() *zap.Logger {
	cfg := zap.NewProductionConfig()
	cfg.Level.SetLevel(zap.DPanicLevel)
	return zap.Must(cfg.Build())
}

// Cluster says how to reach an external cluster.
type Cluster struct {
	Endpoints                 []string
	CAFile, CertFile, KeyFile string
	Username, Password        string
}

// Dial connects to an external cluster.
func Dial(cluster Cluster) (*Client, error) {
	cfg := clientv3.Config{
		Endpoints:            cluster.Endpoints,
		Username:             cluster.Username,
		Password:             cluster.Password,
		DialTimeout:          5 * time.Second,
		DialKeepAliveTime:    10 * time.Second,
		DialKeepAliveTimeout: 3 * time.Second,
		Logger:               fatalOnly(),
	}
	var err error
	if cluster.CAFile != "" || cluster.CertFile != "" {
		files := transport.TLSInfo{TrustedCAFile: cluster.CAFile, CertFile: cluster.CertFile, KeyFile: cluster.KeyFile}
		if cfg.TLS, err = files.ClientConfig(); err != nil {
			return nil, fmt.Errorf("read the TLS files for etcd: %w", err)
		}
	}
	client, err := clientv3.New(cfg)
	if err != nil {
		return nil, fmt.Errorf("connect to etcd at %v: %w", cluster.Endpoints, err)
	}
	return &Client{Client: client}, nil
}

// Close ends the connection and stops an embedded member.
func (c *Client) Close() error {
	err := c.Client.Close()
	if c.member != nil {
		c.member.Close()
	}
	if errors.Is(err, context.Canceled) { // how the in-process client says "closed"
		return nil
	}
	return err
}
