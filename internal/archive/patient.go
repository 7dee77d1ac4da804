package archive

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/internal/format/archivefile"
)

// A reader that gives up must read everything again, so it waits for as long as it has worked,
// within these bounds. A storage that has never answered may have a wrong address, and gets less.
const (
	firstPatience            = 10 * time.Second
	minPatience, maxPatience = 30 * time.Second, 10 * time.Minute
)

// A patient storage repeats the reads and listings that fail with [ErrPassing].
type patient struct {
	Storage
	began    time.Time
	answered atomic.Bool
}

func newPatient(storage Storage) *patient { return &patient{Storage: storage, began: time.Now()} }

func (p *patient) patience() time.Duration {
	if !p.answered.Load() {
		return firstPatience
	}
	return min(max(time.Since(p.began), minPatience), maxPatience)
}

// persist repeats a call while its fault is a passing one, and it says that it can be repeated.
func (p *patient) persist(ctx context.Context, call func() (repeatable bool, err error)) error {
	pauses := backoff.ExponentialBackOff{InitialInterval: minRetry, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: 2 * time.Second}
	began, patience := time.Now(), p.patience()
	for {
		repeatable, err := call()
		if !errors.Is(err, ErrPassing) {
			p.answered.Store(true)
			return err
		}
		if waited := time.Since(began); waited >= patience || !repeatable {
			return fmt.Errorf("after trying for %v: %w", waited.Round(time.Second), err)
		}
		select {
		case <-time.After(pauses.NextBackOff()):
		case <-ctx.Done():
			return fmt.Errorf("%w, while waiting out this fault: %w", ctx.Err(), err)
		}
	}
}

// Read fetches a piece that fails its checksum once more, since it may have been spoilt on its way.
func (p *patient) Read(ctx context.Context, name string) (data []byte, err error) {
	for range 2 {
		err = p.persist(ctx, func() (_ bool, err error) {
			data, err = p.Storage.Read(ctx, name)
			return true, err
		})
		if err != nil || archivefile.Intact(name, data) {
			break
		}
	}
	return data, err
}

// List goes on after the last piece that it has visited, which is right only if they came in order.
func (p *patient) List(ctx context.Context, folder, after string, visit func(string, bool)) error {
	inOrder := true
	return p.persist(ctx, func() (bool, error) {
		err := p.Storage.List(ctx, folder, after, func(name string, cold bool) {
			inOrder = inOrder && name > after
			after = name
			visit(name, cold)
		})
		return inOrder, err
	})
}
