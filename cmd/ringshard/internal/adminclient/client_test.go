package adminclient_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

const token = "sesame"

var (
	ctx    = context.Background()
	resize = rebalance.Move{Kind: rebalance.Resize, Buckets: 5}
)

func filled(t *testing.T) *store.Store {
	t.Helper()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 2, Tokens: 64}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	assert.Is(t, storetest.Fill(ctx, s, 2000), nil)
	return s
}

func serve(t *testing.T, s admin.Store, options admin.Options) adminclient.Client {
	t.Helper()
	server := httptest.NewServer(http.StripPrefix("/admin", assert.Must(admin.New(s, options))(t)))
	t.Cleanup(server.Close)
	return adminclient.Client{URL: server.URL + "/admin", Token: options.Token}
}

func TestBucketsGoOnlyWhereTheServiceAllows(t *testing.T) {
	root := t.TempDir()
	inside, outside := filepath.Join(root, "disk"), filepath.Join(root, "disk2")
	assert.Is(t, errors.Join(os.Mkdir(inside, 0o700), os.Mkdir(outside, 0o700),
		os.Symlink(outside, filepath.Join(inside, "link")), os.Symlink(filepath.Join(outside, "new"), filepath.Join(inside, "dangling"))), nil)
	c := serve(t, filled(t), admin.Options{Token: token, Locations: []string{inside, "postgres://u:secret@127.0.0.1:1/db"}})
	for _, location := range []string{
		outside, root, "relative", "", inside + "/../disk2", inside + "/link", inside + "/link/below", inside + "/dangling/below",
		"postgres://u@127.0.0.1:2/db", "postgres://u@127.0.0.1:1/db?sslrootcert=x",
	} {
		options := &rebalance.Options{Locations: []string{location}}
		assert.Is(t, assert.ErrorOf(c.Rebalance(ctx, resize, options)), adminwire.ErrForbidden)
		assert.Is(t, assert.ErrorOf(c.Plan(ctx, resize, options)), adminwire.ErrForbidden)
	}
	assert.Equal(t, len(assert.Must(os.ReadDir(outside))(t)), 0)
	assert.Must(c.Rebalance(ctx, resize, &rebalance.Options{Locations: []string{inside + "/link/../new"}}))(t)
	assert.Equal(t, len(assert.Must(filepath.Glob(filepath.Join(inside, "new", "*bucket*")))(t)), 3)
}

func TestAMoveCanBeThrottledStoppedAbortedAndFinished(t *testing.T) {
	c := serve(t, filled(t), admin.Options{Token: token})
	before := assert.Must(c.Verify(ctx))(t)
	plan := assert.Must(c.Plan(ctx, resize, nil))(t)
	slow := &rebalance.Options{Rate: 1000}
	assert.Equal(t, assert.Must(c.Start(ctx, resize, slow))(t).Progress.TotalKeys, plan.Keys)
	assert.Is(t, assert.ErrorOf(c.Start(ctx, resize, nil)), adminwire.ErrBusy)
	assert.Equal(t, assert.Must(c.Throttle(ctx, 2000))(t).Running, true)
	assert.Equal(t, assert.Must(c.Stats(ctx))(t).Move.Rate, 2000)
	assert.Equal(t, assert.Must(c.Stop(ctx))(t).Running, true)
	assert.Equal(t, assert.Must(c.Stats(ctx))(t).Move.Running, false)
	assert.Is(t, assert.ErrorOf(c.Start(ctx, rebalance.Move{Kind: rebalance.Compact}, nil)), rebalance.ErrUnfinished)

	assert.Must(c.Start(ctx, rebalance.Move{Kind: rebalance.Resume}, slow))(t)
	assert.Must(c.Start(ctx, rebalance.Move{Kind: rebalance.Abort}, nil))(t)
	assert.Must(c.Stop(ctx))(t)
	assert.Must(c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Resume}, nil))(t)
	assert.Equal(t, len(assert.Must(c.Stats(ctx))(t).Buckets), 2)

	interrupted, cancel := context.WithCancel(ctx)
	_, err := c.Rebalance(interrupted, resize, &rebalance.Options{Rate: 1000, Progress: func(rebalance.Progress) { cancel() }})
	assert.Is(t, err, context.Canceled)
	assert.Equal(t, assert.Must(c.Stats(ctx))(t).Move.Running, false)
	assert.Equal(t, assert.Must(c.Stats(ctx))(t).Move.Rate, 1000)
	assert.Must(c.Rebalance(ctx, resize, &rebalance.Options{Rate: rebalance.Unlimited}))(t)
	assert.Equal(t, len(assert.Must(c.Stats(ctx))(t).Buckets), 5)

	assert.Equal(t, assert.Must(c.Verify(ctx))(t).Digest, before.Digest)

	var backup bytes.Buffer
	assert.Is(t, c.Backup(ctx, &backup), nil)
	dir := t.TempDir()
	assert.Is(t, store.Restore(ctx, dir, &backup, nil), nil)
	restored := assert.Must(store.Open(ctx, dir, nil))(t)
	assert.Equal(t, assert.Must(restored.Verify(ctx))(t).Bytes, before.Bytes)
	assert.Is(t, restored.Close(), nil)
}

func TestABackupThatBreaksOffIsNotBlamedOnTheStore(t *testing.T) {
	var backup strings.Builder
	assert.Is(t, filled(t).Backup(ctx, &backup), nil)
	err := canned(t, map[string]string{"/backup": backup.String()[:backup.Len()/2]}).Backup(ctx, io.Discard)
	assert.Says(t, err, "broke off")
	assert.Equal(t, errors.Is(err, store.ErrCorrupt), false)
}

func TestAnAnswerFromSomethingElseIsNoSuccess(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = w.Write([]byte(`{"status":"ok"}`))
	}))
	defer server.Close()
	c := adminclient.Client{URL: server.URL}
	for _, err := range []error{
		assert.ErrorOf(c.Data(ctx)), assert.ErrorOf(c.Stats(ctx)), assert.ErrorOf(c.Verify(ctx)), assert.ErrorOf(c.Plan(ctx, resize, nil)),
		assert.ErrorOf(c.Start(ctx, resize, nil)), assert.ErrorOf(c.Stop(ctx)), assert.ErrorOf(c.Throttle(ctx, 1)), c.Wait(ctx, nil),
	} {
		assert.Equal(t, err != nil && strings.Contains(err.Error(), "is not an admin handler's"), true)
	}
}
