package backup

import (
	"context"
	"io"
	"runtime"
)

// Interruptible returns a reader that gives up on r once ctx is done, even while r
// blocks. That last Read of r is left to end by itself, and has a buffer of its own.
// A panic in r reaches the caller of Read.
func Interruptible(ctx context.Context, r io.Reader) io.Reader {
	if ctx.Done() == nil {
		return r
	}
	return &interruptible{ctx: ctx, r: r, buf: make([]byte, 256<<10)}
}

type interruptible struct {
	ctx    context.Context
	r      io.Reader
	buf    []byte
	unread []byte
	err    error // what follows unread
}

func (in *interruptible) Read(p []byte) (int, error) {
	if len(in.unread) == 0 && in.err == nil {
		in.unread, in.err = in.fill()
	}
	if len(in.unread) == 0 {
		return 0, in.err
	}
	n := copy(p, in.unread)
	in.unread = in.unread[n:]
	return n, nil
}

func (in *interruptible) fill() ([]byte, error) {
	if err := in.ctx.Err(); err != nil {
		return nil, err
	}
	var (
		n        int
		err      error
		returned bool
		panicked any
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { panicked = recover() }()
		n, err = in.r.Read(in.buf)
		returned = true
	}()
	select {
	case <-in.ctx.Done():
		return nil, in.ctx.Err()
	case <-done:
	}
	switch {
	case panicked != nil:
		panic(panicked)
	case !returned:
		runtime.Goexit()
	}
	return in.buf[:n], err
}
