package backendtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
)

// capabilityTests has a test for each field of [backend.Capabilities]. Each gets a filled backend.
var capabilityTests = map[string]func(*filled){
	"MultiGetter":  getManyFindsWhatGetDoes,
	"RangeDeleter": rangesGoWithTheirCommit,
	"CursorLender": aCursorIsAScan,
	"Warmer":       warmChangesNothing,
	"RoomReporter": roomIsWithinBounds,
	"Fitter":       moreRoomFitsMore,
	"Reclaimer":    reclaimKeepsTheRecords,
	"FileChecker":  lostFilesAreNoticed,
	"Fencer":       aLowerTermIsRefused,
}

// filled is a backend with some records, and a model of them.
type filled struct {
	*subject
	backend backend.Backend
	can     backend.Capabilities
	model   map[string][]byte
}

const filledKeys = 40

func numbered(i int) []byte { return fmt.Appendf(nil, "%03d", i) }

func numberedOps(from, to int, value []byte) (ops []backend.Op) {
	for i := from; i < to; i++ {
		ops = append(ops, backend.Op{Key: numbered(i), Value: value})
	}
	return ops
}

// runCapabilities tests what the engine's backends offer, each capability on a new one.
func runCapabilities(t *testing.T, driver backend.Driver, location func(*testing.T) string) {
	first := &subject{T: t, driver: driver, location: location(t)}
	b := first.create()
	first.is(backend.CheckWrapper(b), nil)
	for field, offered := range reflect.ValueOf(backend.CapabilitiesOf(b)).Fields() {
		test := capabilityTests[field.Name]
		if test == nil {
			t.Fatalf("the suite has no test for the capability %s", field.Name)
		}
		if offered.IsNil() {
			continue
		}
		t.Run(field.Name, func(t *testing.T) {
			f := &filled{subject: &subject{T: t, driver: driver, location: location(t)}, model: map[string][]byte{}}
			f.use(f.create())
			for i := 0; i < filledKeys; i += 10 {
				f.apply(numberedOps(i, i+10, bytes.Repeat([]byte{byte(i)}, 500)))
			}
			test(f)
		})
	}
}

func (f *filled) use(b backend.Backend) { f.backend, f.can = b, backend.CapabilitiesOf(b) }

func (f *filled) apply(ops []backend.Op) {
	f.Helper()
	f.is(f.backend.Apply(f.Context(), ops), nil)
	for _, op := range ops {
		if f.model[string(op.Key)] = op.Value; op.Value == nil {
			delete(f.model, string(op.Key))
		}
	}
}

func (f *filled) matchesModel() { f.scans(f.backend, f.model, backend.Range{}, 2*filledKeys) }

// refusesWhenOver checks that a call fails once its context has ended, and once the backend is closed.
func (f *filled) refusesWhenOver(call func(context.Context) error) {
	f.Helper()
	cancelled, cancel := context.WithCancel(f.Context())
	cancel()
	f.is(call(cancelled), context.Canceled)
	f.is(f.backend.Close(), nil)
	f.is(call(f.Context()), backend.ErrClosed)
}

func getManyFindsWhatGetDoes(f *filled) {
	f.apply([]backend.Op{{Key: numbered(1)}, {Key: numbered(2), Value: []byte{}}})
	keys := [][]byte{numbered(30), numbered(1), numbered(2), numbered(filledKeys), numbered(0)}
	f.gets(f.backend, f.model, keys)
	f.refusesWhenOver(func(ctx context.Context) error { return f.can.MultiGetter.GetMany(ctx, keys, func(int, []byte) {}) })
}

func rangesGoWithTheirCommit(f *filled) {
	ranges := []backend.Range{{Start: numbered(5), End: numbered(8)}, {Start: numbered(38), End: numbered(99)}}
	tooLarge := []backend.Op{{Key: make([]byte, f.backend.Limits().Key+1), Value: []byte{}}}
	f.is(f.can.RangeDeleter.ApplyRanges(f.Context(), ranges, tooLarge), backend.ErrTooLarge)
	f.matchesModel()

	f.is(f.can.RangeDeleter.ApplyRanges(f.Context(), ranges, numberedOps(8, 9, []byte("new"))), nil)
	for _, i := range []int{5, 6, 7, 38, 39} {
		delete(f.model, string(numbered(i)))
	}
	f.model[string(numbered(8))] = []byte("new")
	f.use(f.reopen(f.backend, backend.Config{ReadOnly: true}))
	f.matchesModel()
	f.is(f.can.RangeDeleter.ApplyRanges(f.Context(), ranges, nil), backend.ErrReadOnly)
}

func aCursorIsAScan(f *filled) {
	ranges := []backend.Range{{}, {Start: numbered(7)}, {End: numbered(7)}, {Start: []byte("01"), End: []byte("03")}, {Start: []byte("z")}}
	for _, r := range ranges {
		for _, r.Reverse = range []bool{false, true} {
			var want [][]byte
			f.is(f.backend.Scan(f.Context(), r, func(key, value []byte) bool {
				want = append(want, bytes.Clone(key), bytes.Clone(value))
				return true
			}), nil)
			f.is(f.can.CursorLender.WithCursor(f.Context(), r, func(next backend.Cursor) error {
				var got [][]byte // not copied: the records must last
				key, value, err := next()
				for ; key != nil; key, value, err = next() {
					got = append(got, key, value)
				}
				if !slices.EqualFunc(got, want, bytes.Equal) {
					f.Errorf("a cursor on %+v gave other records than a scan: %d, against %d", r, len(got)/2, len(want)/2)
				}
				return err
			}), nil)
		}
	}
	own := errors.New("the caller's")
	giveUp := func(ctx context.Context) error {
		return f.can.CursorLender.WithCursor(ctx, backend.Range{}, func(backend.Cursor) error { return own })
	}
	f.is(giveUp(f.Context()), own)
	f.apply(numberedOps(0, 1, nil)) // no cursor is left to wait for
	f.refusesWhenOver(giveUp)
}

func warmChangesNothing(f *filled) {
	f.can.Warmer.Warm(f.Context())
	f.matchesModel()
	f.is(f.backend.Close(), nil)
	f.can.Warmer.Warm(f.Context())
}

func roomIsWithinBounds(f *filled) {
	f.apply(numberedOps(0, 10, nil))
	for _, closed := range []bool{false, true} {
		if closed {
			f.is(f.backend.Close(), nil)
		}
		if reusable, reserve := f.can.RoomReporter.Room(f.Context()); reusable < 0 || reserve < 0 || reserve > backend.MaxReserve {
			f.Errorf("%d bytes are reusable, and the reserve is %d", reusable, reserve)
		}
	}
}

func moreRoomFitsMore(f *filled) {
	ops, fitted := numberedOps(0, filledKeys, make([]byte, 2000)), 1
	for room := int64(1); room <= 1<<30; room *= 4 {
		n := f.can.Fitter.Fit(f.Context(), ops, room)
		if n < fitted || n > len(ops) || (n > 1 && int64(n-1)*2000 > room) {
			f.Fatalf("%d ops of 2000 bytes fit %d bytes, and %d fitted less", n, room, fitted)
		}
		fitted = n
	}
	if fitted != len(ops) {
		f.Errorf("only %d of %d small ops fit a GiB", fitted, len(ops))
	}
	f.matchesModel()
}

func reclaimKeepsTheRecords(f *filled) {
	f.apply(numberedOps(0, 10, nil))
	f.apply(numberedOps(20, 30, nil))
	f.is(f.can.Reclaimer.Reclaim(f.Context()), nil)
	f.apply(numberedOps(0, 1, []byte("after")))
	f.use(f.reopen(f.backend, backend.Config{ReadOnly: true}))
	f.is(f.can.Reclaimer.Reclaim(f.Context()), nil)
	f.matchesModel()
	f.refusesWhenOver(f.can.Reclaimer.Reclaim)
}

func lostFilesAreNoticed(f *filled) {
	f.is(f.can.FileChecker.CheckFiles(f.Context()), nil)
	if os.Rename(f.location, f.location+".aside") == nil { // Windows does not let open files be moved
		err := f.can.FileChecker.CheckFiles(f.Context())
		f.is(os.Rename(f.location+".aside", f.location), nil)
		f.is(err, backend.ErrCorrupt)
	}
	f.refusesWhenOver(f.can.FileChecker.CheckFiles)
}

// Two handles are tested in oneWriterAtATime.
func aLowerTermIsRefused(f *filled) {
	f.is(f.can.Fencer.Fence(f.Context(), 5), nil)
	f.is(f.can.Fencer.Fence(f.Context(), 5), nil)
	f.use(f.reopen(f.backend, backend.Config{}))
	f.is(f.can.Fencer.Fence(f.Context(), 4), backend.ErrNotOwner)
	f.is(f.can.Fencer.Fence(f.Context(), 6), nil)
	f.apply(numberedOps(0, 1, nil))
	f.matchesModel()
}

func traitsAreTrue(s *subject, traits backend.Traits) {
	b := s.create()
	_, err := os.Stat(s.location)
	switch traits.Medium {
	case backend.InFiles:
		s.is(err, nil)
	case backend.InMemory:
		s.is(err, os.ErrNotExist)
	}
	if traits.CopiedRecords == 0 {
		return
	}
	if traits.MaxCopied < int64(b.Limits().Value) {
		s.Errorf("a commit is said to copy at most %d bytes, which is less than one value", traits.MaxCopied)
	}
	if can := backend.CapabilitiesOf(b); can.RoomReporter == nil || can.Fitter == nil {
		s.Error("an engine that copies on write must be a RoomReporter and a Fitter, or a full disk has no way out")
	}
}

// RunLister tests a registered engine that is a [backend.Lister], at a place on a server that has no backends yet.
func RunLister(t *testing.T, engine, place string) {
	s := &subject{T: t}
	driver, err := backend.Lookup(engine)
	s.is(err, nil)
	server, locates := driver.(backend.Server)
	lister, lists := driver.(backend.Lister)
	if !locates || !lists {
		t.Fatalf("engine %s is not both a Server and a Lister", engine)
	}
	s.driver = driver
	for _, name := range []string{"a", "a-1", "removed"} {
		s.location, err = server.Locate(place, name)
		s.is(err, nil)
		s.is(s.create().Close(), nil)
	}
	s.is(driver.Remove(t.Context(), s.location), nil)
	names, err := lister.List(t.Context(), place)
	s.is(err, nil)
	if slices.Sort(names); !slices.Equal(names, []string{"a", "a-1"}) {
		t.Errorf("the backends are listed as %q, want a and a-1", names)
	}
}
