package bbolt_test

import (
	"errors"
	"os"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestACopyOfTheFileThatIsPutBackOpensOnlyIfNoWriteWasCommitted(t *testing.T) {
	t.Parallel()
	path, errMigration := closedWith(t, newPath(t), "old"), errors.New("the migration has failed")
	saved := []byte(contents(t, path))
	db := open(t, path, nil)
	assert.Is(t, update(db, func(b *bbolt.Bucket) error { return errors.Join(b.Delete([]byte("k")), errMigration) }), errMigration)
	ok(t, update(db, func(*bbolt.Bucket) error { return nil }))
	ok(t, errors.Join(db.Close(), os.WriteFile(path, saved, 0o600)))

	db = open(t, path, nil)
	assert.Equal(t, get(t, db, "k"), "old")
	ok(t, errors.Join(put(db, "k", "new"), db.Close(), os.WriteFile(path, saved, 0o600)))
	assert.Says(t, refusal(path, bbolt.Options{}), "old copy")
}
