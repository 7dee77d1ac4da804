package etcd

import (
	"context"
	"errors"
	"strings"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// List returns the names of the backends at a URL. A salvage needs it if the manifest is lost.
func (driver) List(ctx context.Context, at string) (names []string, err error) {
	c, err := connect(ctx, at)
	if err != nil {
		return nil, err
	}
	common := strings.TrimSuffix(c.prefix, "/") // PREFIX/@
	for from, more := common, true; more && err == nil; {
		err = c.call(ctx, func(ctx context.Context) error {
			first, err := c.client.Get(ctx, from, clientv3.WithRange(clientv3.GetPrefixRangeEnd(common)), clientv3.WithLimit(1), clientv3.WithKeysOnly())
			if more = err == nil && len(first.Kvs) > 0; more {
				name, _, _ := strings.Cut(string(first.Kvs[0].Key[len(common):]), "/")
				names, from = append(names, name), clientv3.GetPrefixRangeEnd(common+name+"/")
			}
			return err
		})
	}
	return names, errors.Join(err, c.release())
}
