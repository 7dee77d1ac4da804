package core

import (
	"context"
	"sync"
)

// background is the loops that use a store through its ordinary paths, and so must
// end before those close.
type background struct {
	ctx    context.Context
	cancel context.CancelFunc
	loops  sync.WaitGroup
}

func newBackground() *background {
	ctx, cancel := context.WithCancel(context.Background())
	return &background{ctx: ctx, cancel: cancel}
}

// Go runs a loop until its context is done.
func (b *background) Go(loop func(context.Context)) { b.loops.Go(func() { loop(b.ctx) }) }

func (b *background) stop() {
	b.cancel()
	b.loops.Wait()
}
