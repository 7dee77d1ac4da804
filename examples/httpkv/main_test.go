package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/control"
	"github.com/ringshard/ringshard/internal/expect"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store/admin"
)

func TestTheServiceExpandsWhileItServes(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	listener := expect.Must(new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0"))(t)
	ended, base := make(chan error), "http://"+listener.Addr().String()
	go func() { ended <- run(ctx, listener, t.TempDir(), admin.Options{Token: "t"}) }()
	do := func(method, path, body string) string {
		response, err := http.DefaultClient.Do(expect.Must(http.NewRequestWithContext(ctx, method, base+path, strings.NewReader(body)))(t))
		expect.Is(t, err, nil)
		defer func() { expect.Is(t, response.Body.Close(), nil) }()
		return fmt.Sprintf("%d %s", response.StatusCode, expect.Must(io.ReadAll(response.Body))(t))
	}
	for i := range 100 {
		expect.Equal(t, do("PUT", fmt.Sprint("/kv/a/", i), "old"), "200 ")
	}
	operator := control.Client{URL: base + "/admin", Token: "t"}
	expect.Must(operator.Start(ctx, rebalance.Move{Kind: rebalance.Expand, Buckets: 12}, &rebalance.Options{Rate: 10}))(t)
	expect.Equal(t, do("PUT", "/kv/a/1", "new")+do("DELETE", "/kv/a/2", ""), "200 200 ")
	expect.Equal(t, strings.Contains(do("GET", "/metrics", ""), "ringshard_move_running 1"), true)
	expect.Must(operator.Stop(ctx))(t)
	expect.Must(operator.Rebalance(ctx, rebalance.Move{Kind: rebalance.Resume}, nil))(t)
	expect.Equal(t, len(expect.Must(operator.Stats(ctx))(t).Buckets), 12)
	expect.Equal(t, do("GET", "/kv/a/0", "")+do("GET", "/kv/a/1", "")+do("GET", "/kv/a/2", ""), "200 old200 new404 key not found\n")
	stop()
	expect.Is(t, <-ended, nil)
}
