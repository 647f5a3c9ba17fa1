// Package etcdtest gives a test an etcd of its own.
package etcdtest

import (
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/multiip/multiip/internal/etcd"
)

// Start returns a client of an embedded etcd, which ends with the test.
func Start(t *testing.T) *clientv3.Client {
	client, err := etcd.Embed(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client.Client
}
