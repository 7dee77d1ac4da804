package store_test

import (
	"bytes"
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A removable is a disk that is mounted at a point, and keeps its files while it is not.
type removable struct {
	t           *testing.T
	disk, point string
}

func newRemovable(t *testing.T) removable {
	r := removable{t, t.TempDir(), t.TempDir()}
	if err := syscall.Mount(r.disk, r.point, "", syscall.MS_BIND, ""); err != nil {
		t.Skip("cannot mount:", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(r.point, syscall.MNT_DETACH) })
	return r
}

func (r removable) unmount() { is(r.t, syscall.Unmount(r.point, syscall.MNT_DETACH), nil) }

// remount also checks that nothing was written below.
func (r removable) remount() {
	r.t.Helper()
	equal(r.t, len(namesIn(r.t, r.point)), 0)
	is(r.t, syscall.Mount(r.disk, r.point, "", syscall.MS_BIND, ""), nil)
}

func TestAnArchiveIsNeverMadeUnderItsMountPoint(t *testing.T) {
	for _, below := range []string{"", "/archive"} {
		r := newRemovable(t)
		s, dir, data := filled(t, store.Options{Buckets: 1, Archive: r.point + below}, 10)
		is(t, s.SyncArchive(ctx), nil)
		r.unmount()
		data["late"] = "1"
		is(t, s.Put(ctx, []byte("late"), []byte("1")), nil)
		says(t, s.Close(), "away")
		says(t, store.Rehome(ctx, dir, t.TempDir(), nil), "away")

		s = open(t, dir, nil)
		says(t, s.RenewArchive(ctx), "mounted at "+r.point)
		r.remount()
		is(t, s.SyncArchive(ctx), nil)
		to := t.TempDir()
		is(t, store.RestoreArchive(ctx, to, r.point+below, time.Time{}, nil), nil)
		holds(t, open(t, to, nil), data)
	}
}

func TestNoCopyOfAStoreLandsUnderOneOfItsMountPoints(t *testing.T) {
	r, archive := newRemovable(t), t.TempDir()
	s, dir, _ := filled(t, store.Options{Buckets: 1, Locations: []string{r.point + "/data"}, Archive: archive}, 10)
	must(s.Relocate(ctx, nil, &rebalance.Options{Locations: []string{dir}}))(t)
	var backup bytes.Buffer
	is(t, errors.Join(s.Backup(ctx, &backup), s.Close()), nil)
	r.unmount()
	for home, o := range map[string]*store.Options{r.point + "/new": nil, t.TempDir(): {Locations: []string{r.point + "/new"}}} {
		says(t, store.Restore(ctx, home, bytes.NewReader(backup.Bytes()), o), "mounted at "+r.point)
		says(t, store.RestoreArchive(ctx, home, archive, time.Time{}, o), "mounted at "+r.point)
		says(t, errorOf(store.Salvage(ctx, dir, home, o)), "mounted at "+r.point)
	}
	says(t, store.Rehome(ctx, dir, r.point+"/new", nil), "mounted at "+r.point)
	r.remount()
	is(t, store.Rehome(ctx, dir, r.point+"/new", nil), nil)
}

func TestARestoreDoesNotTakeAnUnmountedHomeForAFreeOne(t *testing.T) {
	r := newRemovable(t)
	s := open(t, r.point+"/store", &store.Options{Buckets: 1})
	var backup bytes.Buffer
	is(t, errors.Join(s.Backup(ctx, &backup), s.Close()), nil)
	r.unmount()
	says(t, store.Restore(ctx, r.point+"/store", &backup, nil), "mounted at "+r.point)
	r.remount()
}

func TestOnlyItsOwnSalvageTakesTheHomeThatAStoresBucketsName(t *testing.T) {
	o := store.Options{Buckets: 1, Locations: []string{t.TempDir()}}
	s, dir, data := filled(t, o, 10)
	var backup bytes.Buffer
	aside := t.TempDir() + "/aside"
	is(t, errors.Join(s.Backup(ctx, &backup), s.Close(), os.Rename(dir, aside)), nil)
	says(t, store.Restore(ctx, dir, &backup, &o), "belongs to a store that was here")
	says(t, errorOf(store.Salvage(ctx, dir, dir, &o)), "belongs to a store that was here")
	must(store.Salvage(ctx, aside, dir, &o))(t)
	holds(t, open(t, dir, nil), data)
}

func TestARebuildWaitsForItsArchiveAndItsDisk(t *testing.T) {
	vault, disk := newRemovable(t), newRemovable(t)
	o := store.Options{Buckets: 1, Locations: []string{disk.point + "/data"}, Archive: vault.point + "/archive", Partial: true}
	s, dir, data := filled(t, o, 10)
	is(t, s.Close(), nil)
	vault.unmount()
	disk.unmount()
	s = open(t, dir, &o)
	says(t, s.RenewArchive(ctx), "only the old archive")
	vault.remount()
	says(t, errorOf(s.Rebuild(ctx, nil, nil)), "mounted at "+disk.point)
	must(s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{t.TempDir()}}))(t)
	disk.remount()
	holds(t, s, data)
}

func TestAnArchiveIsRestoredToItsLostHomeOnceThatDiskIsMounted(t *testing.T) {
	r, archive := newRemovable(t), t.TempDir()
	home, o := r.point+"/store", store.Options{Buckets: 1, Locations: []string{t.TempDir()}, Archive: archive}
	s := open(t, home, &o)
	is(t, errors.Join(s.Put(ctx, []byte("k"), []byte("v")), s.Close()), nil)
	r.unmount()
	is(t, os.WriteFile(r.point+"/stray", nil, 0o600), nil) // so that the mount point is not bare
	says(t, store.RestoreArchive(ctx, home, archive, time.Time{}, &o), "belongs to a store that was here", "another path")
	is(t, errors.Join(os.Remove(r.point+"/stray"), os.RemoveAll(r.disk+"/store")), nil)
	r.remount()
	is(t, store.RestoreArchive(ctx, home, archive, time.Time{}, &o), nil)
	holds(t, open(t, home, nil), contents{"k": "v"})
}
