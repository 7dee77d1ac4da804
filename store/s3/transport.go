package s3

import (
	"context"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
)

// patience is how long a connection may pass no byte in either direction.
var patience = 8 * time.Second

// newTransport returns a transport that gives up on a stall, but not on a transfer that is only slow.
func newTransport(secure bool) (*http.Transport, error) {
	transport, err := minio.DefaultTransport(secure)
	if err != nil {
		return nil, err
	}
	dialer := &net.Dialer{Timeout: patience}
	transport.IdleConnTimeout = patience / 2
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dialer.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &watchedConn{Conn: conn, patience: dialer.Timeout}, nil
	}
	return transport, nil
}

// slowestLine is the speed in bytes a second below which an upload passes for a stall.
const slowestLine = 32 << 10

// A watchedConn moves its deadline at each call, also for a call that waits in the other direction.
type watchedConn struct {
	net.Conn
	patience time.Duration
	// unanswered is the bytes written since the last answer. The system takes
	// megabytes at once, and sending them is progress that no call shows.
	unanswered atomic.Int64
}

func (c *watchedConn) extend(written int) error {
	sending := time.Duration(min(c.unanswered.Add(int64(written)), 4<<20)) * time.Second / slowestLine
	return c.SetDeadline(time.Now().Add(c.patience + sending))
}

func (c *watchedConn) Read(p []byte) (int, error) {
	if err := c.extend(0); err != nil {
		return 0, err
	}
	defer c.unanswered.Store(0)
	return c.Conn.Read(p)
}

func (c *watchedConn) Write(p []byte) (int, error) {
	if err := c.extend(len(p)); err != nil {
		return 0, err
	}
	return c.Conn.Write(p)
}
