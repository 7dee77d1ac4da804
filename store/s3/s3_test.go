package s3

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestNothingIsDroppedOrDoubledOnABadLine(t *testing.T) {
	t.Parallel()
	noConditions := func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if r.Header.Get("If-None-Match") != "" {
			refuse(http.StatusNotImplemented, "NotImplemented")(w, r, pass)
		} else {
			pass.ServeHTTP(w, r)
		}
	}
	for name, f := range map[string]fault{"503s": refuse(http.StatusServiceUnavailable, "SlowDown"), "lost answers": loseAnswer, "no conditions": noConditions} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, n := onS3(t), atomic.Int64{}
			p.fault.Store(new(fault(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
				if n.Add(1)%2 == 0 {
					f(w, r, pass)
				} else {
					pass.ServeHTTP(w, r)
				}
			})))
			s := p.open(t, t.TempDir(), store.Options{})
			for i := range 5 {
				put(t, s, fmt.Sprint("k", i, "=v"))
				is(t, s.SyncArchive(ctx), nil)
			}
			is(t, s.Close(), nil)
			p.fault.Store(nil)
			assert.Equal(t, p.at(t, latest), "k0=v k1=v k2=v k3=v k4=v")
			assert.Equal(t, len(must(store.VerifyArchive(ctx, p.url))(t).Bases), 1)
		})
	}
}

// It changes patience, so it is not parallel.
func TestAStallBlocksNoWriteAndIsGivenUp(t *testing.T) {
	p, dir, was := onS3(t), t.TempDir(), patience
	is(t, p.open(t, dir, store.Options{}).Close(), nil)
	patience = time.Second
	s, err := store.Open(ctx, dir, &store.Options{Memory: 64 << 10})
	patience = was // only that store is impatient
	is(t, err, nil)
	t.Cleanup(func() { _ = s.Close() })
	stalled := make(chan struct{})
	p.fault.Store(new(fault(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if p.fault.Swap(nil) != nil {
			close(stalled)
		}
		stall(w, r, pass)
	})))
	put(t, s, "a=1")
	<-stalled
	put(t, s, "b="+strings.Repeat("x", 300<<10))
	is(t, s.Checkpoint(ctx), nil)
	// On a busy machine, the server's own answers can pass for stalls too.
	for err = s.SyncArchive(ctx); err != nil; err = s.SyncArchive(ctx) {
		is(t, err, store.ErrUnavailable)
	}
	assert.Equal(t, p.at(t, latest), "a=1 b=xxxxxxxxxxxx")
}

func TestShippingIsOneRequestASegment(t *testing.T) {
	t.Parallel()
	p := onS3(t)
	s := p.open(t, t.TempDir(), store.Options{})
	var others atomic.Int64
	p.fault.Store(new(fault(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if r.Method != http.MethodPut {
			others.Add(1)
		}
		pass.ServeHTTP(w, r)
	})))
	for range 10 {
		put(t, s, "a=1")
		is(t, s.SyncArchive(ctx), nil)
	}
	assert.Equal(t, others.Load() <= 2, true) // the listings that follow the first base
	assert.Equal(t, len(p.pieces(t, "log")), 11)
}

func TestCredentialsAppearNowhere(t *testing.T) {
	t.Parallel()
	p, dir, logged := onS3(t), t.TempDir(), &journal{}
	s := p.open(t, dir, store.Options{Logger: slog.New(slog.NewTextHandler(logged, nil))})
	p.fault.Store(new(refuse(http.StatusForbidden, "InvalidAccessKeyId")))
	put(t, s, "a=1")
	err := s.SyncArchive(ctx)
	says(t, err, "check the credentials")
	seen := fmt.Sprint(err, must(s.Stats(ctx))(t).Archive, s.Close(), logged)
	_, endpoint, _ := strings.Cut(p.url, "?")
	for _, mistake := range []string{
		"s3://" + servertest.S3AccessKey + ":" + servertest.S3SecretKey + "@archives/x?" + endpoint,
		"s3://archives/x?" + endpoint + "&secret=" + servertest.S3SecretKey,
		"s3:/archives/" + servertest.S3SecretKey + "?" + endpoint,
		"gs://" + servertest.S3SecretKey + "@archives",
	} {
		_, err := store.Open(ctx, filepath.Join(dir, "never"), &store.Options{Archive: mistake})
		says(t, err, "archive")
		seen += fmt.Sprint(err, store.RestoreArchive(ctx, filepath.Join(dir, "never"), mistake, latest, nil))
	}
	for _, file := range must(os.ReadDir(dir))(t) { // a folder, as of a store that was made, fails here
		seen += string(must(os.ReadFile(filepath.Join(dir, file.Name())))(t))
	}
	assert.Equal(t, strings.Contains(seen, servertest.S3AccessKey) || strings.Contains(seen, servertest.S3SecretKey), false)
}

func TestKeysThatAreReplacedInTheirFileAreReadAgain(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(r.Header.Get("Authorization"), "=SECOND/") {
			refuse(http.StatusBadRequest, "ExpiredToken")(w, r, nil)
		}
	}))
	defer server.Close()
	file := filepath.Join(t.TempDir(), "credentials")
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
	s := must(open("s3://archives/x?endpoint=" + server.URL))(t)
	defer s.Close()
	createWith := func(key string) error {
		is(t, os.WriteFile(file, []byte("[default]\naws_access_key_id="+key+"\naws_secret_access_key=secret\n"), 0o600), nil)
		return s.Create(ctx, "log/1", []byte("a piece"))
	}
	says(t, createWith("FIRST"), "status 400")
	is(t, createWith("SECOND"), nil)
}

func TestNoServerAndNoRoleIsGuessed(t *testing.T) {
	says(t, assert.ErrorOf(parseAddress("s3://archives/x")), "a region or an endpoint")
	t.Setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
	assert.Equal(t, must(parseAddress("s3://archives/x/"))(t), address{bucket: "archives", prefix: "x/", host: "127.0.0.1:9", region: "us-east-1"})
	assert.Equal(t, len(newKeyring(true).Providers), 2) // it is disabled in the environment
	t.Setenv("AWS_EC2_METADATA_DISABLED", "")
	assert.Equal(t, len(newKeyring(false).Providers), 2)
}
