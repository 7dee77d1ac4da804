package faults_test

import (
	"context"
	"maps"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/bolt"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// ableDriver makes backends that declare every capability there is. None may be called.
type ableDriver struct{ backend.Driver }

type able struct {
	backend.Backend
	backend.MultiGetter
	backend.RangeDeleter
	backend.CursorLender
	backend.Warmer
	backend.RoomReporter
	backend.Fitter
	backend.Reclaimer
	backend.FileChecker
	backend.Fencer
}

func (d ableDriver) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	b, err := d.Driver.Create(ctx, location, c)
	return able{Backend: b}, err
}

func TestEveryCapabilityIsPassedOnAndCanBeFailed(t *testing.T) {
	ctx, seen := t.Context(), map[string]bool{}
	b := assert.Must(faults.Wrap(ableDriver{memory.New()}, 0, func(call faults.Call, do func() error) error {
		if call.Name == "create" {
			return do()
		}
		seen[call.Name] = true
		return faults.ErrInjected
	}).Create(ctx, "bucket", backend.Config{}))(t)
	can := backend.CapabilitiesOf(b)
	for field, offered := range reflect.ValueOf(can).Fields() {
		if offered.IsNil() {
			t.Fatalf("the wrapper, or this test's backend, lacks %s", field.Name)
		}
	}
	for _, err := range []error{
		can.MultiGetter.GetMany(ctx, nil, nil), can.RangeDeleter.ApplyRanges(ctx, nil, nil),
		can.CursorLender.WithCursor(ctx, backend.Range{}, nil),
		can.Reclaimer.Reclaim(ctx), can.FileChecker.CheckFiles(ctx), can.Fencer.Fence(ctx, 1),
	} {
		assert.Is(t, err, faults.ErrInjected)
	}
	can.Warmer.Warm(ctx)
	can.RoomReporter.Room(ctx)
	assert.Equal(t, can.Fitter.Fit(ctx, make([]backend.Op, 3), 0), 3)
	assert.Equal(t, strings.Join(slices.Sorted(maps.Keys(seen)), " "), "apply checkfiles cursor fence fit getmany reclaim room warm")
}

func TestAWrappedEngineOffersWhatItDidAndNoMore(t *testing.T) {
	ctx := t.Context()
	pass := func(_ faults.Call, do func() error) error { return do() }
	backend.Register("wrapped", faults.Wrap(assert.Must(backend.Lookup("bolt"))(t), 0, pass))
	assert.Equal(t, backend.TraitsOf("wrapped"), backend.TraitsOf("bolt"))

	b := assert.Must(assert.Must(backend.Lookup("wrapped"))(t).Create(ctx, filepath.Join(t.TempDir(), "bucket"), backend.Config{}))(t)
	defer func() { assert.Is(t, b.Close(), nil) }()
	assert.Is(t, backend.CheckWrapper(b), nil)
	can := backend.CapabilitiesOf(b)
	assert.Equal(t, can.Fencer == nil && can.Reclaimer == nil, true)

	ops := []backend.Op{{Key: []byte("a"), Value: make([]byte, 1<<20)}, {Key: []byte("b"), Value: make([]byte, 1<<20)}}
	assert.Equal(t, can.Fitter.Fit(ctx, ops, 1<<10), 1)
	assert.Is(t, b.Apply(ctx, ops), nil)
	_, reserve := can.RoomReporter.Room(ctx)
	assert.Equal(t, reserve > 2<<20, true)
}
