package etcd

import (
	"context"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
)

func (k *keyspace) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return k.guard.Do(ctx, func() error { return remote.Scan(ctx, r, k.page, visit) })
}

// page always reads in ascending order. To sort any other way, etcd would load every
// value in the range before it applied the limit.
func (k *keyspace) page(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error) {
	prefix := k.dataKey(nil)
	start, end := k.dataKey(r.Start), clientv3.GetPrefixRangeEnd(prefix)
	if r.End != nil {
		end = k.dataKey(r.End)
	}
	err = k.fewer(ctx, limit, func(ctx context.Context, count int) (n, size int, err error) {
		from, revision := start, int64(0) // the newest
		if r.Reverse {
			if from, revision, err = k.lastKeys(ctx, start, end, int64(count)); err != nil {
				return 0, 0, err
			}
		}
		answers, err := k.read(ctx, clientv3.OpGet(from, clientv3.WithRange(end), clientv3.WithLimit(int64(count)), clientv3.WithRev(revision)))
		if err != nil {
			return 0, 0, err
		}
		for _, found := range answers[0].Kvs {
			records = append(records, backend.Op{Key: found.Key[len(prefix):], Value: owned(found.Value)})
			size += len(found.Key) + len(found.Value)
		}
		more = answers[0].More || from != start
		return len(records), size, nil
	})
	if r.Reverse {
		slices.Reverse(records)
	}
	return records, more, err
}

// lastKeys returns where the last page of a range begins, as of a revision.
func (k *keyspace) lastKeys(ctx context.Context, start, end string, limit int64) (from string, revision int64, err error) {
	whole, err := k.read(ctx, clientv3.OpGet(start, clientv3.WithRange(end), clientv3.WithCountOnly()))
	if err != nil {
		return "", 0, err
	}
	if revision = whole[0].Header.Revision; whole[0].Count <= limit {
		return start, revision, nil
	}
	// Any member that has the revision gives the same answers, so these need no quorum.
	get := func(from string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
		return k.client.Get(ctx, from, append(options, clientv3.WithRange(end), clientv3.WithRev(revision), clientv3.WithSerializable())...)
	}
	search := tailSearch{
		end: end, limit: limit,
		count: func(from string) (int64, error) {
			answer, err := get(from, clientv3.WithCountOnly())
			if err != nil {
				return 0, err
			}
			return answer.Count, nil
		},
		first: func(from string) (string, error) {
			answer, err := get(from, clientv3.WithKeysOnly(), clientv3.WithLimit(1))
			if err != nil {
				return "", err
			}
			if len(answer.Kvs) == 0 { // the same revision had keys here a moment ago
				return "", remote.Final(remote.ErrLostCommits)
			}
			return string(answer.Kvs[0].Key), nil
		},
	}
	from, err = search.run(start)
	return from, revision, err
}
