package store_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestRootLeavesAStoreToItsOwner(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	const user = 65534
	onEngines(t, func(t *testing.T, engine string) {
		service, disk, private := t.TempDir(), t.TempDir(), t.TempDir()
		is(t, errors.Join(os.Chmod(filepath.Dir(disk), 0o755), os.Chmod(disk, 0o755), os.Chmod(private, 0o700), os.Chown(service, user, user)), nil)
		s, _, _ := filled(t, store.Options{Buckets: 1}, 10)
		var backup bytes.Buffer
		is(t, s.Backup(ctx, &backup), nil)
		dir := service + "/var/store"
		is(t, store.Restore(ctx, dir, &backup, &store.Options{Engine: engine}), nil)

		s = open(t, dir, nil)
		is(t, errorOf(s.Resize(ctx, 2, &rebalance.Options{Locations: []string{private}})), fs.ErrPermission, "cannot enter")
		must(s.Resize(ctx, 2, &rebalance.Options{Locations: []string{disk + "/a/b"}}))(t)
		is(t, s.Close(), nil)
		must(store.Salvage(ctx, dir, disk+"/salvaged", &store.Options{Buckets: 1, Engine: "bolt"}))(t)
		is(t, store.Rehome(ctx, dir, disk+"/home", nil), nil)
		for _, root := range append(namesIn(t, disk), service) {
			is(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
				if err == nil && info.Sys().(*syscall.Stat_t).Uid != user {
					t.Errorf("%s is root's", path)
				}
				return err
			}), nil)
		}
	})
}
