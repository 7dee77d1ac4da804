package store_test

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

// whilePruned runs read once for each of its first calls to an archive. Before that call the store
// prunes the base that early needs, or every base that there was.
func whilePruned(t *testing.T, calls int64, read func(s *troubledStore, early time.Time)) {
	t.Parallel()
	for _, wait := range []time.Duration{40 * time.Minute, 2 * time.Hour} {
		for call := range calls {
			t.Run(fmt.Sprint(wait, "/", call), func(t *testing.T) {
				withTroubledArchive(t, time.Hour, func(s *troubledStore) {
					early := time.Now()
					time.Sleep(time.Second)
					s.write()
					s.base()
					time.Sleep(30 * time.Minute)
					s.write()
					s.base()
					reached := s.archive.beforeCall(call+1, func() {
						oldest := slices.Min(piecesOf(s.archive.Archive, "bases"))
						s.base()
						time.Sleep(wait)
						s.base()
						equal(s, slices.Contains(piecesOf(s.archive.Archive, "bases"), oldest), false)
					})
					read(s, early)
					equal(s, reached(), true)
				})
			})
		}
	}
}

func TestPruningDuringAVerifyIsNotDamage(t *testing.T) {
	effort.Slow(t)
	whilePruned(t, 14, func(s *troubledStore, early time.Time) {
		spans := must(store.VerifyArchive(ctx, s.url))(s).Spans
		equal(s, len(spans), 1)
		equal(s, spans[0].From.After(early), true)
	})
}

func TestPruningDuringAListingIsNoProblem(t *testing.T) {
	effort.Slow(t)
	whilePruned(t, 14, func(s *troubledStore, early time.Time) {
		report := must(store.ListArchive(ctx, s.url))(s)
		equal(s, strings.Join(report.Problems, "\n"), "")
		equal(s, len(report.Spans), 1)
		equal(s, report.Spans[0].From.After(early), true)
		equal(s, report.Segments, len(piecesOf(s.archive.Archive, "log")))
	})
}

func TestALostPieceIsFoundThoughOlderOnesArePrunedMeanwhile(t *testing.T) {
	withTroubledArchive(t, time.Hour, func(s *troubledStore) {
		time.Sleep(30 * time.Minute)
		s.write()
		s.base()
		lost := slices.Max(piecesOf(s.archive, "parts"))
		is(s, s.archive.Remove(ctx, []string{lost}), nil)
		s.archive.beforeCall(2, func() {
			time.Sleep(40 * time.Minute)
			s.base()
		})
		report, err := store.VerifyArchive(ctx, s.url)
		is(s, err, store.ErrCorrupt)
		equal(s, len(report.Problems) == 1 && strings.Contains(report.Problems[0], lost), true)
	})
}

func TestALostBaseBetweenOthersIsNotTakenForPruning(t *testing.T) {
	for name, read := range map[string]func(*troubledStore, time.Time) error{
		"verify": func(s *troubledStore, _ time.Time) error {
			_, err := store.VerifyArchive(ctx, s.url)
			return err
		},
		"restore": func(s *troubledStore, at time.Time) error {
			return store.RestoreArchive(ctx, "/restored", s.url, at, inMemory(store.Options{}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			withTroubledArchive(t, 0, func(s *troubledStore) {
				base := slices.Max(piecesOf(s.archive, "bases"))
				s.write()
				s.write()
				segment, instant := slices.Max(piecesOf(s.archive, "log")), time.Now()
				s.write()
				s.base()
				is(s, s.archive.Remove(ctx, []string{segment}), nil)
				reached := s.archive.beforeCall(5, func() { is(s, s.archive.Remove(ctx, []string{base}), nil) })
				is(s, read(s, instant), store.ErrCorrupt)
				equal(s, reached(), true)
			})
		})
	}
}

func TestARestoreWhoseBaseIsPrunedSaysSo(t *testing.T) {
	whilePruned(t, 4, func(s *troubledStore, early time.Time) {
		err := store.RestoreArchive(ctx, "/restored", s.url, early, inMemory(store.Options{}))
		if err == nil || errors.Is(err, store.ErrCorrupt) || !regexp.MustCompile("pruned|before the archive").MatchString(err.Error()) {
			s.Fatalf("got %v", err)
		}
	})
}
