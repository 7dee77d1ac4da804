package store_test

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/store"
)

func TestOpenDeliversItsLogBeforeItReturnsAndOutlivesAHandlerThatPanics(t *testing.T) {
	dir := t.TempDir()
	open(t, dir, &store.Options{Engine: "memory"})
	synctest.Test(t, func(t *testing.T) {
		waiting, cancel := context.WithCancel(ctx)
		defer cancel()
		heard := false
		slow := writeFunc(func([]byte) (int, error) {
			cancel()
			time.Sleep(time.Millisecond)
			heard = true
			panic("the handler is broken")
		})
		_, err := store.Open(waiting, dir, &store.Options{Standby: true, Logger: slog.New(slog.NewTextHandler(slow, nil))})
		equal(t, err != nil && heard, true)
	})
}
