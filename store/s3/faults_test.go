package s3

// These tests need no real server: each answers for itself, on loopback or within the process.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

// answering returns a storage whose every request is answered by f.
func answering(t *testing.T, f fault) archive.Storage {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { f(w, r, nil) }))
	t.Cleanup(server.Close)
	s := must(open("s3://archives/x?endpoint=" + server.URL))(t)
	t.Cleanup(s.Close)
	return s
}

func page(status int, text string) fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
		w.WriteHeader(status)
		_, _ = io.WriteString(w, text)
	}
}

// kindOf returns the one kind of error that err has, or nil for one that lasts.
func kindOf(err error) error {
	for _, kind := range []error{fs.ErrNotExist, backend.ErrCorrupt, archive.ErrPassing, archive.ErrCold, backend.ErrNoSpace} {
		if errors.Is(err, kind) {
			return kind
		}
	}
	return nil
}

func TestEachAnswerHasItsKindAndNamesItsCause(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		answer fault
		kind   error
		cause  string
	}{
		{refuse(404, "NoSuchKey"), fs.ErrNotExist, ""},
		{refuse(404, "NoSuchBucket"), nil, "no bucket"},
		{page(404, "404 page not found"), archive.ErrPassing, "other than S3"},
		{page(404, ""), archive.ErrPassing, "other than S3"},
		{page(200, "<html><body>Back soon</body></html>"), archive.ErrPassing, "other than S3"},
		{page(403, "forbidden"), nil, "other than S3"},
		{page(502, "no upstream"), archive.ErrPassing, "502"},
		{refuse(503, "SlowDown"), archive.ErrPassing, "503"},
		{refuse(400, "RequestTimeout"), archive.ErrPassing, "400"},
		{refuse(409, "ConditionalRequestConflict"), archive.ErrPassing, "409"},
		{refuse(403, "InvalidObjectState"), archive.ErrCold, "lifecycle"},
		{refuse(403, "RequestTimeTooSkewed"), nil, "clock"},
		{refuse(403, "AccessDenied"), nil, "credentials"},
		{refuse(400, "ExpiredToken"), nil, "ExpiredToken"},
		{refuse(507, "XMinioStorageFull"), backend.ErrNoSpace, "no room"},
		{page(400, "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>"), nil, "eu-north-1"},
	} {
		s := answering(t, c.answer)
		for _, err := range []error{
			assert.ErrorOf(s.Read(ctx, "log/1")), s.Create(ctx, "log/1", []byte("piece")), s.List(ctx, "log", "", func(string, bool) {}),
		} {
			says(t, err, c.cause)
			is(t, kindOf(err), c.kind)
		}
	}
}

func TestAListingSaysWhichPiecesAreCold(t *testing.T) {
	t.Parallel()
	s := answering(t, page(200, `<ListBucketResult>
		<Contents><Key>x/log/a</Key><StorageClass>GLACIER_IR</StorageClass></Contents>
		<Contents><Key>x/log/b</Key><StorageClass>GLACIER</StorageClass></Contents>
		<Contents><Key>x/log/c</Key><StorageClass>DEEP_ARCHIVE</StorageClass>
			<RestoreStatus><IsRestoreInProgress>true</IsRestoreInProgress></RestoreStatus></Contents>
		<Contents><Key>x/log/d</Key><StorageClass>GLACIER</StorageClass>
			<RestoreStatus><IsRestoreInProgress>false</IsRestoreInProgress></RestoreStatus></Contents>
		</ListBucketResult>`))
	var listed string
	is(t, s.List(ctx, "log", "", func(name string, cold bool) { listed += fmt.Sprint(name, "=", cold, " ") }), nil)
	assert.Equal(t, listed, "log/a=false log/b=true log/c=true log/d=false ")
}

func TestAWrongSchemeOrCertificateIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	plain, untrusted := httptest.NewServer(http.NotFoundHandler()), httptest.NewUnstartedServer(http.NotFoundHandler())
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer plain.Close()
	defer untrusted.Close()
	for server, cause := range map[*httptest.Server]string{plain: "does not speak TLS", untrusted: "not trusted"} {
		s := must(open("s3://archives/x?endpoint=https://" + server.Listener.Addr().String()))(t)
		_, err := s.Read(ctx, "log/1")
		says(t, err, cause)
		is(t, kindOf(err), nil)
	}
}

// A recorder stands in for the network, and notes where a request would have gone.
type recorder struct{ host, scope string }

func (r *recorder) RoundTrip(request *http.Request) (*http.Response, error) {
	r.host, r.scope = request.URL.Host, strings.Split(request.Header.Get("Authorization"), "/")[2]
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: http.NoBody}, nil
}

func TestARequestGoesToTheRegionThatWasNamed(t *testing.T) {
	t.Setenv("AWS_REGION", "")
	create := func(url string) (recorder, error) {
		var network recorder
		s := must(open(url))(t).(*storage)
		s.gate.next = &network
		err := s.Create(ctx, "log/1", []byte("piece"))
		return network, err
	}
	for url, want := range map[string]recorder{
		"s3://data?endpoint=https://s3.eu-west-2.amazonaws.com":                    {"data.s3.eu-west-2.amazonaws.com", "eu-west-2"},
		"s3://data?endpoint=https://S3.EU-WEST-2.amazonaws.com:443":                {"data.s3.eu-west-2.amazonaws.com", "eu-west-2"},
		"s3://data?endpoint=https://s3.dualstack.eu-west-2.amazonaws.com":          {"data.s3.dualstack.eu-west-2.amazonaws.com", "eu-west-2"},
		"s3://data?endpoint=https://s3-fips.us-west-2.amazonaws.com":               {"data.s3-fips.us-west-2.amazonaws.com", "us-west-2"},
		"s3://data?endpoint=https://s3.cn-north-1.amazonaws.com.cn":                {"data.s3.cn-north-1.amazonaws.com.cn", "cn-north-1"},
		"s3://data?endpoint=https://s3.xx-new-9.amazonaws.com":                     {"data.s3.xx-new-9.amazonaws.com", "xx-new-9"},
		"s3://my.data?endpoint=https://s3.eu-west-2.amazonaws.com":                 {"s3.eu-west-2.amazonaws.com", "eu-west-2"},
		"s3://data?endpoint=https://s3-accelerate.amazonaws.com&region=ap-south-1": {"data.s3-accelerate.amazonaws.com", "ap-south-1"},
		"s3://data?region=eu-west-2":                                               {"data.s3.dualstack.eu-west-2.amazonaws.com", "eu-west-2"},
	} {
		assert.Equal(t, must(create(url))(t), want)
	}
	for _, url := range []string{"s3://data?region=xx-new-9", "s3://my.data?endpoint=https://s3.xx-new-9.amazonaws.com"} {
		sent, err := create(url)
		says(t, err, `"xx-new-9" is not known`)
		assert.Equal(t, sent, recorder{})
	}
	says(t, assert.ErrorOf(open("s3://data?endpoint=https://s3.eu-west-2.amazonaws.com&region=us-east-1")), "another region")
	t.Setenv("AWS_REGION", "us-east-1")
	assert.Equal(t, must(create("s3://data?endpoint=https://s3.eu-west-2.amazonaws.com"))(t).scope, "eu-west-2")
}

func TestAFailureToFindKeysNamesItsCauseAndNoKey(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("HOME", dir)
	t.Setenv("AWS_ACCESS_KEY_ID", "")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "")
	t.Setenv("AWS_PROFILE", "work")
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", filepath.Join(dir, "credentials"))
	causes := map[string]string{
		"[home]\n":                               `"work" does not exist`,
		"[work]\naws_secret_access_key SECRET\n": "cannot be parsed",
		"[work]\nsso_start_url=x\nsso_account_id=1\nsso_role_name=r\n": "aws sso login",
	}
	if runtime.GOOS != "windows" {
		causes["[work]\ncredential_process=cat "+filepath.Join(dir, "no-vault")+"\n"] = "no-vault"
	}
	for profile, cause := range causes {
		is(t, os.WriteFile(filepath.Join(dir, "credentials"), []byte(profile), 0o600), nil)
		err := newKeyring(false).await(ctx)
		says(t, err, cause)
		is(t, kindOf(err), nil)
		assert.Equal(t, strings.Contains(err.Error(), " SECRET"), false)
	}

	busy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }))
	defer busy.Close()
	t.Setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", busy.URL)
	is(t, newKeyring(false).await(ctx), archive.ErrPassing, "the role: 503")

	t.Setenv("AWS_ACCESS_KEY_ID", "only")
	says(t, newKeyring(false).await(ctx), "half")
}

func TestAStuckSourceOfKeysHoldsNoCallerAndIsAskedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		unstuck := make(chan struct{})
		k := &keyring{Providers: []provider{{"a helper", func(*credentials.CredContext) (credentials.Value, error) {
			asked.Add(1)
			<-unstuck
			return credentials.Value{AccessKeyID: "id", SecretAccessKey: "secret"}, nil
		}}}}
		short, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		is(t, k.await(short), context.DeadlineExceeded, "credentials")
		for range 2 * maxLookups {
			is(t, k.await(ctx), archive.ErrPassing, "stuck")
			time.Sleep(time.Second)
		}
		assert.Equal(t, asked.Load(), maxLookups)
		close(unstuck)
		synctest.Wait()
		is(t, k.await(ctx), nil)
	})
}

func TestKeysThatStillHoldOutlastAFailedRenewal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		k := &keyring{Providers: []provider{{"the role", func(*credentials.CredContext) (credentials.Value, error) {
			if asked.Add(1) > 1 {
				return credentials.Value{}, errors.New("503 Service Unavailable")
			}
			return credentials.Value{AccessKeyID: "id", SecretAccessKey: "secret", Expiration: time.Now().Add(time.Hour)}, nil
		}}}}
		is(t, k.await(ctx), nil)
		time.Sleep(55 * time.Minute)
		is(t, k.await(ctx), nil)
		time.Sleep(10 * time.Minute)
		assert.Equal(t, asked.Load(), 2)
		is(t, k.await(ctx), archive.ErrPassing)
	})
}

func TestEveryReaderWaitsOutAnOutage(t *testing.T) {
	t.Parallel()
	p := onS3(t)
	s := p.open(t, t.TempDir(), store.Options{})
	put(t, s, "a=1")
	is(t, s.Close(), nil)
	for _, f := range []fault{refuse(503, "SlowDown"), page(404, "no route"), page(200, "<html></html>")} {
		// Of each URL, more requests fail than the client makes by itself.
		outage := func() {
			var mu sync.Mutex
			tries := map[string]int{}
			p.fault.Store(new(fault(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
				mu.Lock()
				tries[r.URL.String()]++
				failing := tries[r.URL.String()] <= 4 && len(tries) <= 2
				mu.Unlock()
				if failing {
					f(w, r, pass)
				} else {
					pass.ServeHTTP(w, r)
				}
			})))
		}
		outage()
		assert.Equal(t, p.at(t, latest), "a=1")
		outage()
		assert.Equal(t, len(must(store.VerifyArchive(ctx, p.url))(t).Spans), 1)
	}
}

func TestARebuildWaitsOutAnOutage(t *testing.T) {
	t.Parallel()
	p := onS3(t)
	s := p.open(t, t.TempDir(), store.Options{})
	put(t, s, "a=1", "b=2", "c=3")
	is(t, s.Checkpoint(ctx), nil)
	is(t, s.SyncArchive(ctx), nil)
	// More requests fail than a closing store would try.
	var requests atomic.Int64
	p.fault.Store(new(fault(func(w http.ResponseWriter, r *http.Request, pass http.Handler) {
		if requests.Add(1) <= 24 {
			refuse(http.StatusServiceUnavailable, "SlowDown")(w, r, pass)
		} else {
			pass.ServeHTTP(w, r)
		}
	})))
	must(s.Rebuild(ctx, []int{0, 1}, nil))(t)
	assert.Equal(t, requests.Load() > 24, true)
	assert.Equal(t, contents(t, s), "a=1 b=2 c=3")
}
