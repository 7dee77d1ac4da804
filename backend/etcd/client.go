package etcd

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
)

var clients remote.Shared[*client]

// A client talks to one member of a cluster at a time.
type client struct {
	*clientv3.Client
	members *remote.Rotation
	probed  sync.Map // the backend.Limits that the cluster is known to allow
}

func (c *client) Close() error {
	if err := c.Client.Close(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// failFast makes a call fail, with the reason, when its member cannot be reached.
// clientv3 would wait for that member, and then report only that time ran out.
func failFast(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	return invoke(ctx, method, request, reply, conn, append(slices.Clip(options), grpc.WaitForReady(false))...)
}

// A connection is a backend's share of its cluster's client.
type connection struct {
	*address
	client  *client
	release func() error
}

func connect(ctx context.Context, location string) (*connection, error) {
	a, err := parse(location)
	if err != nil {
		return nil, err
	}
	c := &connection{address: a}
	c.client, c.release, err = clients.Take(fmt.Sprintf("%#v %v", a.cluster, a.caller.Timeout), func() (*client, error) { return dial(ctx, a) })
	return c, err
}

func dial(ctx context.Context, a *address) (*client, error) {
	c, member := &client{}, a.endpoints[0]
	c.members = remote.NewRotation(a.caller.Timeout, func(turn int) {
		if member = a.endpoints[turn%len(a.endpoints)]; c.Client != nil && len(a.endpoints) > 1 {
			c.SetEndpoints(member)
		}
	})
	config := clientv3.Config{
		Username: a.user, Password: a.password, Logger: zap.NewNop(),
		MaxCallSendMsgSize: a.requestBytes + grpcOverhead, MaxCallRecvMsgSize: a.requestBytes + 2*remote.PageBytes,
		DialKeepAliveTime: 10 * time.Second, DialKeepAliveTimeout: 3 * time.Second,
		MaxUnaryRetries: 1, // remote.Caller does the retrying
		DialOptions: []grpc.DialOption{
			grpc.WithChainUnaryInterceptor(failFast),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
				MinConnectTimeout: a.caller.ConnectTimeout(),
			}),
		},
	}
	var err error
	if a.secure {
		if config.TLS, err = a.tls(); err != nil {
			return nil, err
		}
	}
	if (a.user == "") != (a.password == "") {
		return nil, errors.New("etcd needs both a user and a password: give them in the URL, or set ETCDCTL_USER and ETCDCTL_PASSWORD")
	}
	return c, a.caller.Do(ctx, func(ctx context.Context) (err error) {
		if deadline, _ := ctx.Deadline(); a.user != "" { // logging in is the only part that waits
			config.DialTimeout = max(time.Until(deadline), time.Millisecond)
		}
		config.Endpoints = []string{member}
		return c.members.Try(ctx, func() (bool, error) {
			c.Client, err = clientv3.New(config)
			return memberFailed(err), err
		})
	})
}

func (c *cluster) tls() (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if c.cacert != "" {
		pem, err := os.ReadFile(c.cacert)
		if err != nil {
			return nil, fmt.Errorf("cacert: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("cacert: %s holds no certificate in PEM form", c.cacert)
		}
	}
	if c.cert != "" || c.key != "" {
		// Read at each handshake, so that a renewed certificate is picked up.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			pair, err := tls.LoadX509KeyPair(c.cert, c.key)
			return &pair, err
		}
		if _, err := config.GetClientCertificate(nil); err != nil {
			return nil, fmt.Errorf("cert and key: %w", err)
		}
	}
	return config, nil
}

// call makes a call with its retries.
func (c *connection) call(ctx context.Context, call func(context.Context) error) error {
	return c.caller.Do(ctx, func(ctx context.Context) error { return c.try(ctx, call) })
}

// try makes a call once, at the present member.
func (c *connection) try(ctx context.Context, call func(context.Context) error) error {
	return c.client.members.Try(ctx, func() (bool, error) {
		err := call(clientv3.WithRequireLeader(ctx))
		return memberFailed(err), err
	})
}

// memberFailed reports whether another member might do better: this one is out of
// reach, has no leader, or is only a learner.
func memberFailed(err error) bool {
	return err != nil && (codeOf(err) == codes.Unavailable || strings.Contains(err.Error(), "not supported for learner"))
}

func codeOf(err error) codes.Code {
	if refusal, ok := errors.AsType[rpctypes.EtcdError](err); ok {
		return refusal.Code()
	}
	return status.Code(err)
}

// errLargeAnswer means that a read must ask for fewer records at once.
var errLargeAnswer = fmt.Errorf("the answer is %w", backend.ErrTooLarge)

func classify(err error) (passing bool, wrapped error) {
	code := codeOf(err)
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		return false, fmt.Errorf("%w: %w; compact and defragment the cluster or raise its quota, then disarm its alarm", backend.ErrNoSpace, err)
	case errors.Is(err, rpctypes.ErrTooManyRequests), errors.Is(err, rpctypes.ErrInvalidAuthToken), errors.Is(err, rpctypes.ErrAuthOldRevision):
		return true, err
	case memberFailed(err), errors.Is(err, rpctypes.ErrCompacted), errors.Is(err, rpctypes.ErrFutureRev):
		return true, err
	case code == codes.ResourceExhausted && strings.Contains(err.Error(), "larger than max"):
		return false, fmt.Errorf("%w, or the request is; set max-request-bytes in the URL to the cluster's: %w", errLargeAnswer, err)
	case errors.Is(err, rpctypes.ErrTooManyOps), errors.Is(err, rpctypes.ErrRequestTooLarge):
		return false, fmt.Errorf("%w: %w; set max-txn-ops and max-request-bytes in the URL to the cluster's", backend.ErrTooLarge, err)
	case errors.Is(err, rpctypes.ErrCorrupt):
		return false, fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
	}
	switch code {
	case codes.DeadlineExceeded, codes.Canceled, codes.Unknown, codes.Internal:
		return true, err
	}
	return errors.Is(err, rpctypes.ErrNotLeader), err
}
