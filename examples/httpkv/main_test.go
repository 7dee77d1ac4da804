package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store/admin"
)

func TestTheServiceExpandsWhileItServes(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	listener := assert.Must(new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"))(t)
	ended, base := make(chan error), "http://"+listener.Addr().String()
	go func() { ended <- run(ctx, listener, t.TempDir(), admin.Options{Token: "t"}) }()
	do := func(method, path, body string) string {
		request := assert.Must(http.NewRequestWithContext(ctx, method, base+path, strings.NewReader(body)))(t)
		request.Header.Set("Authorization", "Bearer t")
		response, err := http.DefaultClient.Do(request)
		assert.Is(t, err, nil)
		defer func() { assert.Is(t, response.Body.Close(), nil) }()
		return fmt.Sprintf("%d %s", response.StatusCode, assert.Must(io.ReadAll(response.Body))(t))
	}
	for i := range 100 {
		assert.Equal(t, do("PUT", fmt.Sprint("/kv/a/", i), "old"), "200 ")
	}
	assert.Equal(t, do("POST", "/admin/start", `{"kind": "expand", "buckets": 12, "rate": 10}`)[:3], "202")
	assert.Equal(t, do("PUT", "/kv/a/1", "new")+do("DELETE", "/kv/a/2", ""), "200 200 ")
	assert.Equal(t, strings.Contains(do("GET", "/metrics", ""), "ringshard_move_running 1"), true)
	assert.Equal(t, do("POST", "/admin/throttle", `{"rate": 0}`)[:3], "200")
	for !strings.Contains(do("GET", "/admin/move", ""), `"done":true`) {
		time.Sleep(10 * time.Millisecond)
	}
	status := do("GET", "/admin/status", "")
	assert.Equal(t, strings.Count(status, `"engine"`) == 12 && !strings.Contains(status, `"move"`), true)
	assert.Equal(t, do("GET", "/kv/a/0", "")+do("GET", "/kv/a/1", "")+do("GET", "/kv/a/2", ""), "200 old200 new404 key not found\n")
	assert.Equal(t, do("POST", "/admin/data/get", `{"key": "YS8x"}`), `200 {"key":"YS8x","value":"bmV3"}`+"\n") // a/1 is new
	stop()
	assert.Is(t, <-ended, nil)
}
