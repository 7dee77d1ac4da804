package etcd

import (
	"context"
	"errors"
	"math"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
)

// A lease is the owner key, attached to one of etcd's leases.
type lease struct {
	*connection
	term    uint64
	seconds int64
	id      clientv3.LeaseID
}

func (driver) Acquire(ctx context.Context, location string, ttl time.Duration) (backend.Lease, error) {
	c, err := connect(ctx, location)
	if err != nil {
		return nil, err
	}
	l := &lease{connection: c, seconds: int64(math.Ceil(ttl.Seconds()))}
	// If an answer is lost, the next try finds the lease taken, and it runs out unused.
	err = c.call(ctx, func(ctx context.Context) error {
		stamp, holder, err := l.state(ctx)
		if err != nil {
			return err
		}
		if holder != clientv3.NoLease {
			return remote.Final(backend.ErrLocked)
		}
		l.term = stamp.Term + 1
		return l.take(ctx, stamp, remote.Final(backend.ErrLocked), l.putTerm(l.term))
	})
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	return l, nil
}

// state returns the control record, and the lease that the owner key has, if it is there.
func (l *lease) state(ctx context.Context) (stamp remote.Stamp, holder clientv3.LeaseID, err error) {
	answer, err := l.client.Txn(ctx).Then(clientv3.OpGet(l.termKey()), clientv3.OpGet(l.ownerKey())).Commit()
	if err != nil {
		return stamp, holder, err
	}
	for _, owner := range answer.Responses[1].GetResponseRange().Kvs {
		holder = clientv3.LeaseID(owner.Lease)
	}
	stamp, err = stampOf(answer.Responses[0].GetResponseRange().Kvs)
	return stamp, holder, err
}

// take attaches the owner key to a new lease, or returns refusal if the term is no longer the stamp's.
func (l *lease) take(ctx context.Context, stamp remote.Stamp, refusal error, also ...clientv3.Op) error {
	granted, err := l.client.Grant(ctx, l.seconds)
	if err != nil {
		return err
	}
	conditions := []clientv3.Cmp{clientv3.Compare(clientv3.Value(l.termKey()), "=", string(l.putTerm(stamp.Term).ValueBytes()))}
	if stamp.Term != l.term { // the former owner may have come back
		conditions = append(conditions, clientv3.Compare(clientv3.CreateRevision(l.ownerKey()), "=", 0))
	}
	l.id = granted.ID
	answer, err := l.client.Txn(ctx).If(conditions...).Then(append(also, clientv3.OpPut(l.ownerKey(), "", clientv3.WithLease(l.id)))...).Commit()
	if err == nil && !answer.Succeeded {
		return refusal
	}
	return err
}

func (l *lease) Term() uint64 { return l.term }

func (l *lease) Renew(ctx context.Context) error {
	return l.call(ctx, func(ctx context.Context) error {
		expired, err := l.keepAlive(ctx)
		if err != nil {
			return err
		}
		// A deposed leader can still answer a keep-alive, but not this read.
		stamp, holder, err := l.state(ctx)
		switch {
		case err != nil:
			return err
		case stamp.Term != l.term:
			return remote.LeaseLost(l.term, stamp.Term)
		case expired || holder != l.id:
			return l.take(ctx, stamp, remote.Final(backend.ErrNotOwner))
		}
		return nil
	})
}

// keepAlive is clientv3's KeepAliveOnce, but for waiting on a member that is down.
func (l *lease) keepAlive(ctx context.Context) (expired bool, err error) {
	ctx, cancel := context.WithCancel(ctx) // ends the stream
	defer cancel()
	stream, err := etcdserverpb.NewLeaseClient(l.client.ActiveConnection()).LeaseKeepAlive(ctx)
	if err != nil {
		return false, clientv3.ContextError(ctx, err)
	}
	_ = stream.Send(&etcdserverpb.LeaseKeepAliveRequest{ID: int64(l.id)}) // Recv reports why it failed
	answer, err := stream.Recv()
	return answer.GetTTL() <= 0, clientv3.ContextError(ctx, err)
}

func (l *lease) Release(ctx context.Context) error {
	return errors.Join(l.call(ctx, func(ctx context.Context) error {
		if _, err := l.client.Revoke(ctx, l.id); !errors.Is(err, rpctypes.ErrLeaseNotFound) {
			return err
		}
		return nil
	}), l.release())
}
