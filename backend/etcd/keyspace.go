package etcd

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// A keyspace is the keys under one backend's prefix. Its reads are linearizable.
type keyspace struct {
	*connection
	*remote.Writer
	guard   closeguard.Guard
	salvage bool // read what is there, whatever the control record says
	// recordSize is the average in the last page or batch of reads.
	recordSize atomic.Int64
}

// start opens the keyspace, unless there has been an error already.
func (c *connection) start(ctx context.Context, config backend.Config, err error) (backend.Backend, error) {
	var stamp remote.Stamp
	if err == nil {
		err = c.call(ctx, func(ctx context.Context) error {
			control, err := c.client.Get(ctx, c.termKey())
			if err != nil {
				return err
			}
			if len(control.Kvs) > 0 {
				stamp, err = stampOf(control.Kvs)
				return err
			}
			data, err := c.client.Get(ctx, c.prefix, clientv3.WithPrefix(), clientv3.WithCountOnly())
			if err == nil && data.Count == 0 {
				return remote.Final(backend.ErrNotExist)
			} else if err == nil && !config.Salvage {
				_, err = stampOf(nil)
			}
			return err
		})
	}
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	k := &keyspace{connection: c, salvage: config.Salvage}
	k.Writer = remote.NewWriter(remote.WriterConfig{
		Guard: &k.guard, Caller: c.caller, Limits: c.limits, Slack: valueSlack, ReadOnly: config.ReadOnly, Prepare: k.attempt,
	}, stamp)
	return k, nil
}

func (c *connection) putTerm(term uint64) clientv3.Op {
	return clientv3.OpPut(c.termKey(), strconv.FormatUint(term, 10))
}

func stampOf(found []*mvccpb.KeyValue) (remote.Stamp, error) {
	if len(found) == 1 {
		if term, err := strconv.ParseUint(string(found[0].Value), 10, 64); err == nil {
			return remote.Stamp{Term: term, Version: found[0].ModRevision}, nil
		}
	}
	return remote.Stamp{}, remote.Final(fmt.Errorf("%w: its control record is gone or unreadable", backend.ErrCorrupt))
}

// owned keeps an empty value apart from a missing one.
func owned(value []byte) []byte {
	if value == nil {
		return []byte{}
	}
	return value
}

// read makes one try at some reads. The same transaction fetches the control record,
// so that no answer comes from a cluster that has gone back in time.
func (k *keyspace) read(ctx context.Context, gets ...clientv3.Op) ([]*etcdserverpb.RangeResponse, error) {
	fresh := k.Freshness()
	answer, err := k.client.Txn(ctx).Then(append(gets, clientv3.OpGet(k.termKey()))...).Commit()
	if err != nil {
		return nil, err
	}
	found := make([]*etcdserverpb.RangeResponse, len(gets))
	for i := range found {
		found[i] = answer.Responses[i].GetResponseRange()
		found[i].Header = answer.Header
	}
	if k.salvage {
		return found, nil
	}
	stamp, err := stampOf(answer.Responses[len(gets)].GetResponseRange().Kvs)
	if err != nil {
		return nil, err
	}
	return found, fresh(stamp.Version)
}

func (k *keyspace) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = k.guard.Do(ctx, func() error {
		return k.call(ctx, func(ctx context.Context) error {
			answers, err := k.read(ctx, clientv3.OpGet(k.dataKey(key)))
			if err != nil {
				return err
			}
			if len(answers[0].Kvs) == 0 {
				return remote.Final(backend.ErrNotFound)
			}
			value = owned(answers[0].Kvs[0].Value)
			return nil
		})
	})
	return value, err
}

// fewer calls read with a count that shrinks until the answer fits. etcd limits an answer
// only by count, and loads all of one that is too large, so the first count goes by the
// size of the records that were read last. read returns how many it read, and their bytes.
func (k *keyspace) fewer(ctx context.Context, count int, read func(ctx context.Context, count int) (n, size int, err error)) error {
	count = max(1, min(count, remote.PageBytes/int(k.recordSize.Load()+1)))
	for {
		err := k.call(ctx, func(ctx context.Context) error {
			n, size, err := read(ctx, count)
			if n > 0 {
				k.recordSize.Store(int64(size / n))
			}
			return err
		})
		if count == 1 || !errors.Is(err, errLargeAnswer) {
			return err
		}
		count = max(1, count/8)
	}
}

func (k *keyspace) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return k.guard.Do(ctx, func() (err error) {
		for next := 0; next < len(keys) && err == nil; {
			err = k.fewer(ctx, k.limits.Ops, func(ctx context.Context, count int) (n, size int, err error) {
				var gets []clientv3.Op
				for room := k.limits.Bytes; len(gets) < min(count, len(keys)-next) && room > k.limits.Key; {
					key := keys[next+len(gets)]
					gets, room = append(gets, clientv3.OpGet(k.dataKey(key))), room-len(key)
				}
				answers, err := k.read(ctx, gets...)
				if err != nil {
					return 0, 0, err
				}
				for _, answer := range answers {
					for _, found := range answer.Kvs {
						visit(next, owned(found.Value))
						size += len(found.Key) + len(found.Value)
					}
					next++
				}
				return len(answers), size, nil
			})
		}
		return err
	})
}

func (k *keyspace) attempt(ranges []backend.Range, ops []backend.Op) remote.Attempt {
	changes := make([]clientv3.Op, 1, 1+len(ranges)+len(ops))
	for _, r := range ranges {
		changes = append(changes, clientv3.OpDelete(k.dataKey(r.Start), clientv3.WithRange(k.dataKey(r.End))))
	}
	for _, op := range ops {
		if op.Value == nil {
			changes = append(changes, clientv3.OpDelete(k.dataKey(op.Key)))
		} else {
			changes = append(changes, clientv3.OpPut(k.dataKey(op.Key), string(op.Value)))
		}
	}
	return func(ctx context.Context, stamp remote.Stamp) (remote.Stamp, bool, error) {
		changes[0] = k.putTerm(stamp.Term)
		var answer *clientv3.TxnResponse
		err := k.try(ctx, func(ctx context.Context) (err error) {
			answer, err = k.client.Txn(ctx).
				If(clientv3.Compare(clientv3.ModRevision(k.termKey()), "=", stamp.Version)).
				Then(changes...).Else(clientv3.OpGet(k.termKey())).Commit()
			return err
		})
		switch {
		case err != nil:
			return stamp, false, err
		case answer.Succeeded:
			return remote.Stamp{Term: stamp.Term, Version: answer.Header.Revision}, true, nil
		}
		stamp, err = stampOf(answer.Responses[0].GetResponseRange().Kvs)
		return stamp, false, err
	}
}

func (k *keyspace) Close() error { return k.guard.Close(k.release) }
