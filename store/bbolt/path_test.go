package bbolt_test

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestCompactingOverADatabaseFreesItUnlessItWasWrittenSince(t *testing.T) {
	t.Parallel()
	for written, want := range map[bool]string{false: "app.db app.db.", true: "app.db app.db. app.db."} {
		path := closedWith(t, newPath(t), "v")
		if disk.Links(assert.Must(os.Stat(path))(t)) < 2 {
			t.Skip("this system does not count a file's names")
		}
		from, to := open(t, path, small()), open(t, path+".next", small())
		if ok(t, bbolt.Compact(to, from, 0)); written {
			ok(t, put(from, "late", "v"))
		}
		ok(t, errors.Join(from.Close(), to.Close(), os.Rename(path+".next", path)))
		assert.Equal(t, get(t, open(t, path, nil), "k"), "v")
		assert.Equal(t, filesBeside(t, path), want)
	}
}

func TestADatabaseOfFormat2FollowsARename(t *testing.T) {
	t.Parallel()
	from, to := filepath.Join(unpack(t, 2), "new.db"), newPath(t)
	db := open(t, from, &bbolt.Options{ReadOnly: true})
	dump := onOurs(db).dump()
	ok(t, errors.Join(db.Close(), os.Rename(from, to)))
	agree(t, "renamed", onOurs(open(t, to, nil)).dump(), dump)
	assert.Equal(t, filesBeside(t, to), "app.db app.db.")
}

func TestARefusedCreationLeavesNothing(t *testing.T) {
	t.Parallel()
	path := newPath(t)
	assert.Says(t, refusal(path, bbolt.Options{Store: &store.Options{Engine: "none"}}), "none")
	assert.Equal(t, filesBeside(t, path), "")
}

func TestAKeptOriginalCanBeReadButIsNotConverted(t *testing.T) {
	t.Parallel()
	path, dump := realFile(t, 0, nil)
	ok(t, open(t, path, small()).Close())
	assert.Says(t, refusal(keptOriginal(t, path), bbolt.Options{}), "a part of the data")
	agree(t, "the original", onOurs(open(t, keptOriginal(t, path), &bbolt.Options{ReadOnly: true})).dump(), dump)
}

func TestABranchThatLeadsToItselfIsDamage(t *testing.T) {
	t.Parallel()
	const pageSize, firstChild = 4096, 24
	path, _ := realFile(t, pageSize, func(b *realbolt.Bucket) (err error) {
		for i := range 200 {
			err = errors.Join(err, b.Put(numbered(i), make([]byte, 100)))
		}
		return err
	})
	db, file := openReal(t, path, 0), []byte(contents(t, path))
	ok(t, db.View(func(tx *realbolt.Tx) error {
		branch := uint64(tx.Bucket(name).Root())
		binary.NativeEndian.PutUint64(file[branch*pageSize+firstChild:], branch)
		return nil
	}))
	ok(t, errors.Join(db.Close(), os.WriteFile(path, file, 0o600)))
	for _, readOnly := range []bool{false, true} {
		assert.Is(t, refusal(path, bbolt.Options{ReadOnly: readOnly}), store.ErrCorrupt, "cycle")
	}
	assert.Equal(t, filesBeside(t, path), "app.db")
}

func TestEachOfBboltsOptionsIsUsedOrListedAsWithoutEffect(t *testing.T) {
	t.Parallel()
	used := []string{"Timeout", "ReadOnly", "MaxSize", "NoStatistics", "OpenFile", "Logger"}
	_, differences, _ := strings.Cut(contents(t, "../../docs/bbolt.md"), "## Differences")
	for field := range reflect.TypeFor[realbolt.Options]().Fields() {
		_, offered := reflect.TypeFor[bbolt.Options]().FieldByName(field.Name)
		if !offered || !slices.Contains(used, field.Name) && !strings.Contains(differences, "`"+field.Name+"`") {
			t.Errorf("the option %s is missing, or is neither used nor listed", field.Name)
		}
	}
}
