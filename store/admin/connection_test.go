package admin_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

// A breaking store's backup fails after it has begun.
type breaking struct{ admin.Store }

func (breaking) Backup(_ context.Context, w io.Writer) error {
	_, _ = w.Write(make([]byte, 64<<10))
	return store.ErrClosed
}

type embedding struct{ http.ResponseWriter }

// An opaque writer gives no way to the one inside.
type opaque struct{ inner http.ResponseWriter }

func (o opaque) Header() http.Header         { return o.inner.Header() }
func (o opaque) Write(p []byte) (int, error) { return o.inner.Write(p) }
func (o opaque) WriteHeader(status int)      { o.inner.WriteHeader(status) }

func TestAFailedBackupNeverEndsAsAWholeAnswer(t *testing.T) {
	h := assert.Must(admin.New(breaking{}, admin.Options{ServiceAuthenticates: true}))(t)
	for name, middleware := range map[string]http.HandlerFunc{
		"none":      h.ServeHTTP,
		"embedding": func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(&embedding{embedding{w}}, r) },
		"opaque":    func(w http.ResponseWriter, r *http.Request) { h.ServeHTTP(opaque{w}, r) },
		"recovering": func(w http.ResponseWriter, r *http.Request) {
			defer func() { _ = recover() }()
			h.ServeHTTP(&embedding{w}, r)
		},
	} {
		for _, http2 := range []bool{false, true} {
			server := httptest.NewUnstartedServer(middleware)
			server.EnableHTTP2 = http2
			server.StartTLS()
			response, err := server.Client().Get(server.URL + "/backup")
			if err == nil {
				_, err = io.Copy(io.Discard, response.Body)
				_ = response.Body.Close()
			}
			if err == nil {
				t.Errorf("behind the middleware %q, with HTTP/2 %t, the answer is whole", name, http2)
			}
			server.Close()
		}
	}
}

func TestAFailedBackupBreaksAConnectionWhoseEndWouldEndTheAnswer(t *testing.T) {
	server := httptest.NewServer(assert.Must(admin.New(breaking{}, admin.Options{ServiceAuthenticates: true}))(t))
	defer server.Close()
	conn := assert.Must(net.Dial("tcp", server.Listener.Addr().String()))(t)
	defer func() { _ = conn.Close() }()
	assert.Must(fmt.Fprint(conn, "GET /backup HTTP/1.0\r\n\r\n"))(t)
	_, err := io.Copy(io.Discard, conn)
	assert.Equal(t, err != nil, true)
}
