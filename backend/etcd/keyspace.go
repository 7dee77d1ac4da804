package etcd

import (
	"context"
	"errors"
	"fmt"
	"strconv"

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
	guard closeguard.Guard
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
	k := &keyspace{connection: c}
	k.Writer = remote.NewWriter(remote.WriterConfig{Guard: &k.guard, Caller: c.caller, Limits: c.limits, ReadOnly: config.ReadOnly, Prepare: k.attempt}, stamp)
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

func (k *keyspace) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = k.guard.Do(ctx, func() error {
		return k.call(ctx, func(ctx context.Context) error {
			answer, err := k.client.Get(ctx, k.dataKey(key))
			if err != nil {
				return err
			}
			if len(answer.Kvs) == 0 {
				return remote.Final(backend.ErrNotFound)
			}
			value = owned(answer.Kvs[0].Value)
			return nil
		})
	})
	return value, err
}

// fewer calls read with a count that shrinks until the answer fits. etcd limits an answer only by count.
func (k *keyspace) fewer(ctx context.Context, count int, read func(ctx context.Context, count int) error) error {
	for {
		err := k.call(ctx, func(ctx context.Context) error { return read(ctx, count) })
		if count == 1 || !errors.Is(err, errLargeAnswer) {
			return err
		}
		count = max(1, count/8)
	}
}

func (k *keyspace) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return k.guard.Do(ctx, func() (err error) {
		most := k.limits.Ops
		for next := 0; next < len(keys) && err == nil; {
			err = k.fewer(ctx, most, func(ctx context.Context, count int) error {
				most = count
				var gets []clientv3.Op
				for room := k.limits.Bytes; len(gets) < min(count, len(keys)-next) && room > k.limits.Key; {
					key := keys[next+len(gets)]
					gets, room = append(gets, clientv3.OpGet(k.dataKey(key))), room-len(key)
				}
				answer, err := k.client.Txn(ctx).Then(gets...).Commit()
				if err != nil {
					return err
				}
				for _, response := range answer.Responses {
					if found := response.GetResponseRange().Kvs; len(found) > 0 {
						visit(next, owned(found[0].Value))
					}
					next++
				}
				return nil
			})
		}
		return err
	})
}

func (k *keyspace) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return k.guard.Do(ctx, func() error { return remote.Scan(ctx, r, k.page, visit) })
}

func (k *keyspace) page(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error) {
	prefix := k.dataKey(nil)
	options := []clientv3.OpOption{clientv3.WithRange(clientv3.GetPrefixRangeEnd(prefix))}
	if r.End != nil {
		options[0] = clientv3.WithRange(k.dataKey(r.End))
	}
	if r.Reverse {
		options = append(options, clientv3.WithSort(clientv3.SortByKey, clientv3.SortDescend))
	}
	err = k.fewer(ctx, limit, func(ctx context.Context, count int) error {
		answer, err := k.client.Get(ctx, k.dataKey(r.Start), append(options, clientv3.WithLimit(int64(count)))...)
		if err != nil {
			return err
		}
		for _, found := range answer.Kvs {
			records = append(records, backend.Op{Key: found.Key[len(prefix):], Value: owned(found.Value)})
		}
		more = answer.More
		return nil
	})
	return records, more, err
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
		answer, err := k.client.Txn(clientv3.WithRequireLeader(ctx)).
			If(clientv3.Compare(clientv3.ModRevision(k.termKey()), "=", stamp.Version)).
			Then(changes...).Else(clientv3.OpGet(k.termKey())).Commit()
		switch {
		case err != nil:
			return stamp, false, k.client.explain(err)
		case answer.Succeeded:
			return remote.Stamp{Term: stamp.Term, Version: answer.Header.Revision}, true, nil
		}
		stamp, err = stampOf(answer.Responses[0].GetResponseRange().Kvs)
		return stamp, false, err
	}
}

func (k *keyspace) Close() error { return k.guard.Close(k.release) }
