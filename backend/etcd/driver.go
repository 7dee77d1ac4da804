// Package etcd is the engine "etcd": a prefix for each bucket, on any number of
// etcd clusters. Link it with
//
//	import _ "github.com/ringshard/ringshard/backend/etcd"
//
// A location lists a cluster's members and a prefix:
//
//	etcd://user:password@host1:2379,host2:2379/prefix?cacert=ca.pem
//
// It takes these parameters:
//
//	cacert, cert, key   PEM files; any of them turns TLS on
//	tls=true            TLS with the system's roots
//	timeout             bounds a call with its retries; 10s by default
//	max-txn-ops         the cluster's setting, if it is not 128
//	max-request-bytes   the cluster's setting, if it is not 1572864
//
// ETCDCTL_USER, ETCDCTL_PASSWORD, ETCDCTL_CACERT, ETCDCTL_CERT and ETCDCTL_KEY fill
// in what the URL leaves out.
//
// With etcd's defaults, a value can have up to 1 MiB. The cluster must compact its
// own history (--auto-compaction-retention), or it fills its quota.
package etcd

import (
	"context"
	"errors"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

func init() { backend.Register("etcd", driver{}) }

type driver struct{}

func (driver) Locate(at, name string) (string, error) {
	location, err := locator.WithParameter(at, "bucket", name)
	if err == nil {
		_, err = parse(location)
	}
	return location, err
}

func (driver) Create(ctx context.Context, location string, config backend.Config) (backend.Backend, error) {
	c, err := connect(ctx, location)
	if err != nil {
		return nil, err
	}
	if err = c.probeCommit(ctx); err == nil {
		err = c.call(ctx, func(ctx context.Context) error {
			answer, err := c.client.Txn(ctx).If(clientv3.Compare(clientv3.CreateRevision(c.termKey()), "=", 0)).Then(c.putTerm(0)).Commit()
			if err == nil && !answer.Succeeded {
				return remote.Final(backend.ErrExist)
			}
			return err
		})
	}
	return c.start(ctx, config, err)
}

func (driver) Open(ctx context.Context, location string, config backend.Config) (backend.Backend, error) {
	c, err := connect(ctx, location)
	if err != nil {
		return nil, err
	}
	if !config.ReadOnly && !c.home {
		err = c.probeRead(ctx)
	}
	return c.start(ctx, config, err)
}

func (driver) Remove(ctx context.Context, location string) error {
	c, err := connect(ctx, location)
	if err != nil {
		return err
	}
	return errors.Join(c.call(ctx, func(ctx context.Context) error {
		_, err := c.client.Delete(ctx, c.prefix, clientv3.WithPrefix())
		return err
	}), c.release())
}
