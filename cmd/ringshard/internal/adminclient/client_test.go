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
	"github.com/ringshard/ringshard/internal/adminwire"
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

// raw returns the status of a request, and any error in reading its answer.
func raw(t *testing.T, c adminclient.Client, method, route, body string, headers ...string) (int, error) {
	t.Helper()
	request := assert.Must(http.NewRequestWithContext(ctx, method, c.URL+"/"+route, strings.NewReader(body)))(t)
	request.Header.Set("Authorization", "Bearer "+c.Token)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	assert.Is(t, err, nil)
	_, err = io.Copy(io.Discard, response.Body)
	return response.StatusCode, errors.Join(err, response.Body.Close())
}

func TestEveryRouteDemandsTheToken(t *testing.T) {
	s := filled(t)
	for _, blank := range []string{"", " \n"} {
		assert.Says(t, assert.ErrorOf(admin.New(s, admin.Options{Token: blank})), "ServiceAuthenticates")
	}
	c := serve(t, s, admin.Options{Token: token})
	for _, c.Token = range []string{"", "sesam", token + "e"} {
		for _, route := range []string{"GET status", "GET move", "GET backup", "POST plan", "POST start", "POST throttle", "POST stop", "POST abort", "POST verify"} {
			method, path, _ := strings.Cut(route, " ")
			assert.Equal(t, assert.Must(raw(t, c, method, path, `{"kind":"resize","buckets":5}`))(t), http.StatusUnauthorized)
		}
	}
	assert.Equal(t, len(assert.Must(s.Stats(ctx))(t).Buckets), 2)
}

func TestAServiceThatAuthenticatesIsSafeFromOtherSites(t *testing.T) {
	c := serve(t, filled(t), admin.Options{ServiceAuthenticates: true})
	assert.Equal(t, assert.Must(raw(t, c, "POST", "stop", ""))(t), http.StatusOK)
	assert.Equal(t, assert.Must(raw(t, c, "POST", "stop", "", "Sec-Fetch-Site", "cross-site"))(t), http.StatusForbidden)
}

func TestBadRequestsAreRefused(t *testing.T) {
	c := serve(t, filled(t), admin.Options{Token: token})
	for _, bad := range []struct {
		method, route, body string
		status              int
	}{
		{"POST", "start", `{"kind":"resize","bukets":5}`, http.StatusBadRequest},
		{"POST", "start", `{"kind":"resize","buckets":5} {}`, http.StatusBadRequest},
		{"POST", "start", `{"kind":"resize"`, http.StatusBadRequest},
		{"POST", "start", `{"kind":"expand","buckets":1}`, http.StatusBadRequest},
		{"POST", "start", ``, http.StatusBadRequest},
		{"POST", "start", `{"kind":"` + strings.Repeat("x", 1<<17) + `"}`, http.StatusRequestEntityTooLarge},
		{"POST", "start", `{"kind":"relocate","engine":"memory"}`, http.StatusForbidden},
		{"POST", "throttle", `{}`, http.StatusBadRequest},
		{"POST", "throttle", `{"rate":-1}`, http.StatusBadRequest},
		{"GET", "start", ``, http.StatusNotFound},
		{"GET", "move", ``, http.StatusNotFound},
	} {
		if got := assert.Must(raw(t, c, bad.method, bad.route, bad.body))(t); got != bad.status {
			t.Errorf("%s %s %.50s: got status %d, want %d", bad.method, bad.route, bad.body, got, bad.status)
		}
	}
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
	assert.Equal(t, assert.Must(raw(t, c, "POST", "abort", ""))(t), http.StatusAccepted)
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

// closing closes its store once a backup has begun.
type closing struct{ *store.Store }

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (s closing) Backup(ctx context.Context, w io.Writer) error {
	return s.Store.Backup(ctx, writerFunc(func(p []byte) (int, error) {
		n, err := w.Write(p)
		return n, errors.Join(err, s.Close())
	}))
}

func TestAFailedBackupDoesNotLookWhole(t *testing.T) {
	_, err := raw(t, serve(t, closing{filled(t)}, admin.Options{Token: token}), "GET", "backup", "")
	assert.Is(t, err, io.ErrUnexpectedEOF)
	assert.Says(t, serve(t, closing{filled(t)}, admin.Options{Token: token}).Backup(ctx, io.Discard), "broke off")
}
