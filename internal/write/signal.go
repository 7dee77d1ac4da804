package write

import "context"

// A signal is an outcome that many can wait for.
type signal struct {
	done chan struct{}
	err  error
}

func newSignal() *signal { return &signal{done: make(chan struct{})} }

func (s *signal) fire(err error) {
	s.err = err
	close(s.done)
}

func (s *signal) wait(ctx context.Context) error {
	if ctx.Done() == nil {
		<-s.done
		return s.err
	}
	select {
	case <-s.done:
		return s.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func poke(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
