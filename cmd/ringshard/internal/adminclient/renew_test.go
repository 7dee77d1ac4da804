package adminclient_test

import (
	"os"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

func TestALostArchiveIsRenewedWhileItsServiceRuns(t *testing.T) {
	archive := t.TempDir()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 1, Archive: archive}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	assert.Is(t, s.SyncArchive(ctx), nil)
	assert.Is(t, os.RemoveAll(archive), nil)
	assert.Is(t, serve(t, s, admin.Options{Token: token}).RenewArchive(ctx), nil)
	assert.Equal(t, len(assert.Must(store.VerifyArchive(ctx, archive))(t).Spans), 1)
}
