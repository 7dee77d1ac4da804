package adminclient_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func TestAProxysPassingFaultIsWaitedOutOnlyWhereThatIsSafe(t *testing.T) {
	var requests atomic.Int64
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) <= 2 {
			http.Error(w, "no upstream", http.StatusBadGateway)
			return
		}
		_, _ = io.WriteString(w, `{"digest": null, "keys": 3}`)
	}))
	defer proxy.Close()
	client := adminclient.Client{URL: proxy.URL}
	assert.Is(t, assert.ErrorOf(client.Stop(t.Context())), store.ErrUnavailable, "502", "proxy")
	assert.Equal(t, requests.Load(), 1)
	assert.Equal(t, assert.Must(client.Stats(t.Context()))(t).Keys, 3)
}
