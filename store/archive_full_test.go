package store_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/store"
)

func (s *troubledStore) refuses(refuse func(name string) bool) {
	s.archive.refuse.Store(new(func(name string) error {
		if refuse(name) {
			return backend.ErrNoSpace
		}
		return nil
	}))
}

// Another program can fill the archive's disk, and take all room that the store gives up there.
func TestAFullArchiveKeepsItsLatestInstantHoweverOldThatIs(t *testing.T) {
	withTroubledArchive(t, time.Minute, func(s *troubledStore) {
		for range 10 {
			s.write()
		}
		s.refuses(func(string) bool { return true })
		time.Sleep(time.Hour)
		is(s, s.Put(ctx, []byte("unshipped"), nil), nil)
		time.Sleep(10 * time.Minute)
		is(s, s.SyncArchive(ctx), store.ErrNoSpace, "shorter Retain")
		s.restores(time.Time{})
	})
}

func TestABaseGoesAheadOfALogThatHasNoRoom(t *testing.T) {
	t.Parallel()
	for name, getRoom := range map[string]func(*troubledStore){
		"the spool fills the log in": func(s *troubledStore) { s.archive.refuse.Store(nil) },
		"Retain passes":              func(*troubledStore) { time.Sleep(2 * time.Hour) },
	} {
		t.Run(name, func(t *testing.T) {
			withTroubledArchive(t, time.Hour, func(s *troubledStore) {
				last := slices.Max(piecesOf(s.archive, "bases"))
				s.refuses(func(name string) bool {
					return strings.HasPrefix(name, "log/") && slices.Contains(piecesOf(s.archive, "bases"), last)
				})
				for range 10 {
					s.write()
				}
				time.Sleep(90 * time.Minute)
				is(s, s.SyncArchive(ctx), store.ErrNoSpace)
				s.restores(time.Time{})
				s.reopen(asStored)
				s.write()
				getRoom(s)
				s.hasNoGap()
			})
		})
	}
}

func TestABaseLeavesNothingInAnArchiveThatWasSwappedIn(t *testing.T) {
	withTroubledArchive(t, 0, func(s *troubledStore) {
		others := newTroubledStore(s.T, 0).pieces()
		swapped := make(chan map[string]string, 1)
		s.refuses(func(name string) bool {
			if strings.HasPrefix(name, "parts/") {
				s.archive.refuse.Store(nil)
				swapped <- s.swap(others)
			}
			return false
		})
		must(s.Repair(ctx))(s)
		own := <-swapped
		time.Sleep(time.Minute)
		same(s, s.swap(own), others)
		s.hasNoGap()
	})
}
