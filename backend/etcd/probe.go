package etcd

import (
	"context"
	"fmt"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A cluster does not tell its limits. If they were lower than the URL says, it would
// refuse at a checkpoint the writes that the journal had acknowledged. So a client
// tries them once, before it writes to a bucket.

// grpcOverhead is how much larger than max-request-bytes a message may be before a member's gRPC server refuses it.
const grpcOverhead = 512 << 10

// probeCommit sends the largest commit that the limits allow, under a condition that
// is false. That is the sure test, but it goes into the log of every member.
func (c *connection) probeCommit(ctx context.Context) error {
	return c.probe(ctx, c.limits.Bytes, clientv3.OpPut)
}

// probeRead finds out whether the limits have been lowered since, with a read that leaves no trace.
func (c *connection) probeRead(ctx context.Context) error {
	return c.probe(ctx, c.limits.Bytes+grpcOverhead, func(key, padding string, _ ...clientv3.OpOption) clientv3.Op {
		return clientv3.OpGet(key + padding)
	})
}

func (c *connection) probe(ctx context.Context, size int, op func(key, padding string, _ ...clientv3.OpOption) clientv3.Op) error {
	if _, known := c.client.probed.Load(c.limits); known {
		return nil
	}
	ops := make([]clientv3.Op, c.limits.Ops+1)
	padding := string(make([]byte, size/len(ops)))
	for i := range ops {
		ops[i] = op(c.dataKey(fmt.Append(nil, i)), padding)
	}
	err := c.call(ctx, func(ctx context.Context) error {
		_, err := c.client.Txn(ctx).If(clientv3.Compare(clientv3.Version(c.termKey()), "<", 0)).Then(ops...).Commit()
		return err
	})
	if err == nil {
		c.client.probed.Store(c.limits, true)
	}
	return err
}
