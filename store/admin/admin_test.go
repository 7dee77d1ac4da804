package admin_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

const token = "sesame"

var (
	ctx        = context.Background()
	careRoutes = []string{
		"GET status", "GET move", "GET backup", "POST plan", "POST start", "POST throttle", "POST stop", "POST abort", "POST verify",
		"POST archive/renew",
	}
	dataRoutes = []string{"GET data", "POST data/get", "POST data/put", "POST data/append", "POST data/delete", "POST data/delete-range", "POST data/scan", "POST data/load"}
)

func filled(t *testing.T, keys int) *store.Store {
	t.Helper()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 2, Tokens: 16, Relaxed: true}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	assert.Is(t, storetest.Fill(ctx, s, keys), nil)
	return s
}

// A service is a handler on a loopback port, as a caller with some token sees it.
type service struct {
	t          *testing.T
	url, token string
}

func serve(t *testing.T, s admin.Store, options admin.Options) service {
	t.Helper()
	server := httptest.NewServer(assert.Must(admin.New(s, options))(t))
	t.Cleanup(server.Close)
	return service{t, server.URL, options.Token}
}

// open sends a request to a route such as "GET status". The caller closes the answer's body.
func (s service) open(route string, body io.Reader, headers ...string) *http.Response {
	s.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request := assert.Must(http.NewRequestWithContext(s.t.Context(), method, s.url+"/"+path, body))(s.t)
	request.Header.Set("Authorization", "Bearer "+s.token)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	assert.Is(s.t, err, nil)
	return response
}

// try returns an answer's status and body in one line, and any error in reading it.
func (s service) try(route, body string, headers ...string) (string, error) {
	s.t.Helper()
	response := s.open(route, strings.NewReader(body), headers...)
	text, err := io.ReadAll(response.Body)
	return strings.TrimSpace(fmt.Sprintf("%d %s", response.StatusCode, text)), errors.Join(err, response.Body.Close())
}

// answers checks that the answer to a request has a status, and all of texts.
func (s service) answers(route, body string, status int, texts ...string) {
	s.t.Helper()
	got := assert.Must(s.try(route, body))(s.t)
	assert.Says(s.t, errors.New(got), texts...)
	if !strings.HasPrefix(got, fmt.Sprint(status)) {
		s.t.Fatalf("%s %.80s: got %.300s, want status %d", route, body, got, status)
	}
}

func TestEveryRouteDemandsTheToken(t *testing.T) {
	s := filled(t, 10)
	for _, blank := range []string{"", " \n"} {
		assert.Says(t, assert.ErrorOf(admin.New(s, admin.Options{Token: blank, Data: true})), "ServiceAuthenticates")
	}
	c := serve(t, s, admin.Options{Token: token, Data: true})
	for _, c.token = range []string{"", "sesam", token + "e"} {
		for _, route := range careRoutes {
			c.answers(route, `{"kind":"resize","buckets":5}`, http.StatusUnauthorized)
		}
		for _, route := range dataRoutes {
			c.answers(route, `{"all":true}`, http.StatusUnauthorized)
		}
	}
	stats := assert.Must(s.Stats(ctx))(t)
	assert.Equal(t, len(stats.Buckets) == 2 && stats.Keys == 10, true)
}

func TestAServiceThatAuthenticatesIsSafeFromOtherSites(t *testing.T) {
	c := serve(t, filled(t, 0), admin.Options{ServiceAuthenticates: true, Data: true})
	for route, body := range map[string]string{"POST stop": "", "POST data/delete-range": `{"all":true}`} {
		c.answers(route, body, http.StatusOK)
		assert.Equal(t, assert.Must(c.try(route, body, "Sec-Fetch-Site", "cross-site"))(t)[:3], "403")
	}
}

func TestBadRequestsAreRefused(t *testing.T) {
	c := serve(t, filled(t, 10), admin.Options{Token: token})
	c.answers("POST start", `{"kind":"resize","bukets":5}`, http.StatusBadRequest, "bukets")
	c.answers("POST start", `{"kind":"resize","buckets":5} {}`, http.StatusBadRequest)
	c.answers("POST start", `{"kind":"resize"`, http.StatusBadRequest)
	c.answers("POST start", `{"kind":"expand","buckets":1}`, http.StatusBadRequest)
	c.answers("POST start", ``, http.StatusBadRequest)
	c.answers("POST start", `{"kind":"`+strings.Repeat("x", 1<<17)+`"}`, http.StatusRequestEntityTooLarge)
	c.answers("POST start", `{"kind":"relocate","engine":"memory"}`, http.StatusForbidden)
	c.answers("POST throttle", `{}`, http.StatusBadRequest)
	c.answers("POST throttle", `{"rate":-1}`, http.StatusBadRequest)
	c.answers("GET start", ``, http.StatusNotFound, "no-route")
	c.answers("GET move", ``, http.StatusNotFound, "no-move")
}

func TestAbortTakesARunningMoveBack(t *testing.T) {
	c := serve(t, filled(t, 2000), admin.Options{Token: token})
	c.answers("POST start", `{"kind":"resize","buckets":5,"rate":100}`, http.StatusAccepted)
	c.answers("POST start", `{"kind":"compact"}`, http.StatusConflict, "busy")
	c.answers("POST abort", ``, http.StatusAccepted, `"kind":"abort"`)
	c.answers("GET move", ``, http.StatusOK, `"number":2`)
	c.answers("GET move?number=1", ``, http.StatusOK, `"kind":"resize"`, `"code":"stopped"`)
	c.answers("GET move?number=3", ``, http.StatusNotFound)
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
	_, err := serve(t, closing{filled(t, 2000)}, admin.Options{Token: token}).try("GET backup", "")
	assert.Is(t, err, io.ErrUnexpectedEOF)
}
