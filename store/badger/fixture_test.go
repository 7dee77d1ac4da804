package badger_test

import (
	"archive/zip"
	"errors"
	"os"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// The fixture is the folder that the first version of this package made of what writeSome writes. Never write it anew.
func TestADatabaseOfFormat3OpensWhole(t *testing.T) {
	t.Parallel()
	packed, dir := assert.Must(zip.OpenReader("testdata/format-3.zip"))(t), t.TempDir()
	ok(t, errors.Join(os.CopyFS(dir, packed), packed.Close()))
	want := realFolder(t, smallReal(t.TempDir()))
	for _, readOnly := range []bool{true, false, true} {
		db := open(t, small(dir).WithReadOnly(readOnly))
		checkSome(t, db, want)
		ok(t, errors.Join(db.VerifyChecksum(), db.Close()))
	}
	db := open(t, small(dir))
	ok(t, set(db, "a", "1"))
	assert.Equal(t, db.MaxVersion(), 13)
}
