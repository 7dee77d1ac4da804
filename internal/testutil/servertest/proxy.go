package servertest

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// A Proxy passes connections on to a server, and can lose its answers or hang.
type Proxy struct {
	Address string
	// Lose is the number of reads from the server that are dropped, each with its connection.
	Lose atomic.Int64
	// Hung makes the proxy swallow all that it is sent, and keep its connections open.
	Hung atomic.Bool
	// Connections counts those that were accepted, and Answered the bytes passed back.
	Connections, Answered atomic.Int64
}

// StartProxy runs a proxy until the test ends.
func StartProxy(t testing.TB, server string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	p := &Proxy{Address: listener.Addr().String()}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			p.Connections.Add(1)
			running.Go(func() { p.serve(t, near, server) })
		}
	})
	t.Cleanup(func() {
		check(t, listener.Close())
		running.Wait()
	})
	return p
}

type unlessHung struct {
	proxy *Proxy
	to    io.Writer
}

func (w unlessHung) Write(data []byte) (int, error) {
	if w.proxy.Hung.Load() {
		return len(data), nil
	}
	return w.to.Write(data)
}

func (p *Proxy) serve(t testing.TB, near net.Conn, server string) {
	defer func() { _ = near.Close() }()
	far, err := net.Dial("tcp", server)
	if err != nil {
		return
	}
	ended := make(chan struct{}, 2)
	go func() {
		_, _ = io.Copy(unlessHung{p, far}, near)
		ended <- struct{}{}
	}()
	go func() {
		for buffer := make([]byte, 64<<10); ; {
			n, err := far.Read(buffer)
			if left := p.Lose.Load(); err != nil || (left > 0 && p.Lose.CompareAndSwap(left, left-1)) {
				break
			}
			p.Answered.Add(int64(n))
			_, _ = unlessHung{p, near}.Write(buffer[:n]) // the other direction notices a closed connection
		}
		ended <- struct{}{}
	}()
	select {
	case <-ended:
	case <-t.Context().Done():
	}
	_ = far.Close()
}
