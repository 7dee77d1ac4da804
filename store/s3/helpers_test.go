package s3

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

const bucket = "archives"

var (
	ctx      = context.Background()
	is, says = assert.Is, assert.Says
	prefixes atomic.Int64
	running  *servertest.Process
)

func must[T any](value T, err error) func(assert.T) T { return assert.Must(value, err) }

func TestMain(m *testing.M) {
	// Nothing of the machine's own setup may lead a client to another server.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "AWS_") {
			_ = os.Unsetenv(name)
		}
	}
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": servertest.S3AccessKey, "AWS_SECRET_ACCESS_KEY": servertest.S3SecretKey,
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_CONFIG_FILE": os.DevNull,
	} {
		_ = os.Setenv(name, value)
	}
	minio.DefaultRetryUnit, minio.DefaultRetryCap = time.Millisecond, 5*time.Millisecond
	status := m.Run()
	if running != nil {
		_ = running.Close()
	}
	os.Exit(status)
}

// server starts the one SeaweedFS that all tests share, and returns its address once it takes writes.
var server = sync.OnceValues(func() (_ string, err error) {
	if running, err = servertest.NewSeaweed(); err != nil {
		announce("store/s3: SKIPPING the tests on S3: " + err.Error())
		return "", err
	}
	s, err := open("s3://" + bucket + "?endpoint=http://" + running.Address)
	if err != nil {
		return "", err
	}
	defer s.Close()
	// A new server can stall for seconds after its first write, so it must answer several promptly.
	for deadline, prompt := time.Now().Add(time.Minute), 0; ; time.Sleep(50 * time.Millisecond) {
		_ = s.(*storage).client.MakeBucket(ctx, bucket, minio.MakeBucketOptions{}) // the write shows whether it is there
		began := time.Now()
		err := s.Create(ctx, fmt.Sprint("ready/", prefixes.Add(1)), []byte("yes"))
		if prompt++; err != nil || time.Since(began) > time.Second {
			prompt = 0
		}
		if prompt == 10 || time.Now().After(deadline) {
			return running.Address, err
		}
	}
})

// announce prints a line, and also sends it to the terminal. Given a list of
// packages and no -v, go test shows nothing that a passing one prints.
func announce(line string) {
	fmt.Println(line)
	if out, err := os.Stdout.Stat(); testing.Verbose() || (err == nil && out.Mode()&os.ModeCharDevice != 0) {
		return
	}
	if terminal, err := os.OpenFile("/dev/tty", os.O_WRONLY, 0); err == nil {
		_, _ = fmt.Fprintln(terminal, line)
		_ = terminal.Close()
	}
}

// A fault answers a request in the server's place. It may pass the request on.
type fault func(w http.ResponseWriter, r *http.Request, pass http.Handler)

func refuse(status int, code string) fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		w.WriteHeader(status)
		_, _ = fmt.Fprintf(w, "<Error><Code>%s</Code><Message>not now, %s</Message></Error>", code, servertest.S3AccessKey)
	}
}

// loseAnswer lets the server act, and then drops the connection.
func loseAnswer(_ http.ResponseWriter, r *http.Request, pass http.Handler) {
	pass.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

// stall answers nothing until the client hangs up.
func stall(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
	_, _ = io.Copy(io.Discard, r.Body)
	<-r.Context().Done()
}

// A place is an empty archive, in a folder or on the server behind a proxy.
type place struct {
	url      string
	folder   bool
	fault    atomic.Pointer[fault]
	requests atomic.Int64
}

func onS3(t *testing.T) *place {
	servertest.SkipIfShort(t)
	address, err := server()
	servertest.Require(t, err)
	p, pass := &place{}, httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	pass.ErrorLog = log.New(io.Discard, "", 0)
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.requests.Add(1)
		if f := p.fault.Load(); f != nil {
			(*f)(w, r, pass)
		} else {
			pass.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(func() {
		proxy.CloseClientConnections()
		proxy.Close()
	})
	p.url = fmt.Sprintf("s3://%s/tests/%d?endpoint=%s", bucket, prefixes.Add(1), proxy.URL)
	return p
}

// everywhere runs a test on a folder and on S3.
func everywhere(t *testing.T, test func(*testing.T, *place)) {
	t.Parallel()
	t.Run("folder", func(t *testing.T) {
		t.Parallel()
		test(t, &place{url: filepath.Join(t.TempDir(), "new", "archive"), folder: true})
	})
	t.Run("s3", func(t *testing.T) {
		t.Parallel()
		test(t, onS3(t))
	})
}

// outage makes every call to the archive fail until end is called.
func (p *place) outage(t *testing.T) (end func()) {
	if !p.folder {
		p.fault.Store(new(refuse(http.StatusServiceUnavailable, "SlowDown")))
		return func() { p.fault.Store(nil) }
	}
	is(t, os.Rename(p.url, p.url+".away"), nil)
	is(t, os.WriteFile(p.url, nil, 0o600), nil)
	return func() {
		is(t, os.Remove(p.url), nil)
		is(t, os.Rename(p.url+".away", p.url), nil)
	}
}

func (p *place) storage(t *testing.T) archive.Storage {
	s, _, err := archive.Open(p.url)
	is(t, err, nil)
	t.Cleanup(s.Close)
	return s
}

func (p *place) pieces(t *testing.T, folders ...string) (names []string) {
	for _, folder := range folders {
		is(t, p.storage(t).List(ctx, folder, "", func(name string, _ bool) { names = append(names, name) }), nil)
	}
	slices.Sort(names)
	return names
}

func (p *place) open(t *testing.T, dir string, o store.Options) *store.Store {
	t.Helper()
	if o.Archive, o.Buckets = p.url, 2; o.Tokens == 0 {
		o.Tokens = 16
	}
	s := must(store.Open(ctx, dir, &o))(t)
	t.Cleanup(func() { _ = s.Close() })
	is(t, s.SyncArchive(ctx), nil)
	return s
}

// contents returns a store's keys and values as one text, in key order.
func contents(t *testing.T, s *store.Store) string {
	t.Helper()
	var pairs []string
	for e, err := range s.Scan(ctx, store.Range{}) {
		is(t, err, nil)
		pairs = append(pairs, fmt.Sprintf("%s=%.12s", e.Key, e.Value))
	}
	slices.Sort(pairs)
	return strings.Join(pairs, " ")
}

// at returns the contents that the archive restores for an instant.
func (p *place) at(t *testing.T, instant time.Time) string {
	t.Helper()
	dir := t.TempDir()
	is(t, store.RestoreArchive(ctx, dir, p.url, instant, &store.Options{Buckets: 1}), nil)
	s := must(store.Open(ctx, dir, &store.Options{MustExist: true}))(t)
	defer func() { is(t, s.Close(), nil) }()
	return contents(t, s)
}

func put(t *testing.T, s *store.Store, pairs ...string) {
	t.Helper()
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		is(t, s.Put(ctx, []byte(key), []byte(value)), nil)
	}
}

func copyOf(t *testing.T, dir string) string {
	to := filepath.Join(t.TempDir(), "copy")
	is(t, os.CopyFS(to, os.DirFS(dir)), nil)
	return to
}

// replace puts a copy in the place of a closed store.
func replace(t *testing.T, dir, with string) {
	is(t, os.RemoveAll(dir), nil)
	is(t, os.Rename(with, dir), nil)
}

// A journal keeps what is logged.
type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}
