package servertest

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"time"
)

// A DelayProxy passes connections on to a server, and makes each round trip longer.
type DelayProxy struct {
	Address string

	listener net.Listener
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// NewDelayProxy runs a proxy on loopback until it is closed. All that a client sends arrives late by a
// delay, however much is on its way, as over a long wire.
func NewDelayProxy(server string, delay time.Duration) (*DelayProxy, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &DelayProxy{Address: listener.Addr().String(), listener: listener, stop: stop}
	p.running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			p.running.Go(func() { relayLate(ctx, near, server, delay) })
		}
	})
	return p, nil
}

// Close ends the proxy and its connections.
func (p *DelayProxy) Close() error {
	err := p.listener.Close()
	p.stop()
	p.running.Wait()
	return err
}

// A packet is some bytes, and when they may arrive.
type packet struct {
	data []byte
	due  time.Time
}

func relayLate(ctx context.Context, near net.Conn, server string, delay time.Duration) {
	far, err := net.Dial("tcp", server)
	if err != nil {
		_ = near.Close() // that tells the client
		return
	}
	hangUp := func() { _, _ = near.Close(), far.Close() } // either may be closed already
	defer context.AfterFunc(ctx, hangUp)()

	var directions sync.WaitGroup
	wire := make(chan packet, 256)
	directions.Go(func() {
		defer close(wire)
		for buffer := make([]byte, 64<<10); ; {
			n, err := near.Read(buffer)
			if wire <- (packet{bytes.Clone(buffer[:n]), time.Now().Add(delay)}); err != nil {
				return
			}
		}
	})
	directions.Go(func() {
		defer hangUp()
		_, _ = io.Copy(near, far) // it ends with either connection
	})
	for p := range wire {
		time.Sleep(time.Until(p.due))
		_, _ = far.Write(p.data) // the other direction notices a closed connection
	}
	hangUp()
	directions.Wait()
}
