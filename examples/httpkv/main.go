// Httpkv is a key-value service that can be expanded while it serves.
//
//	export RINGSHARD_TOKEN=choose-a-secret
//	go run ./examples/httpkv -store /tmp/httpkv &
//	curl -X PUT -d hello http://127.0.0.1:8080/kv/greeting
//	go run ./cmd/ringshard expand http://127.0.0.1:8080/admin 12
//	go run ./cmd/ringshard scan http://127.0.0.1:8080/admin
//	curl http://127.0.0.1:8080/kv/greeting
//	curl http://127.0.0.1:8080/metrics
//
// Only /admin asks for the token.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
	"github.com/ringshard/ringshard/store/metrics"
)

func main() {
	location := flag.String("store", "httpkv-data", "the store's `folder`")
	address := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	options := admin.Options{Token: os.Getenv("RINGSHARD_TOKEN"), Logger: slog.Default()}
	flag.Func("allow", "a `folder` that operators may move buckets to (repeatable)", func(folder string) error {
		options.Locations = append(options.Locations, folder)
		return nil
	})
	flag.Parse()
	if options.Token == "" {
		options.Token = rand.Text()
		log.Print("for this run, use RINGSHARD_TOKEN=", options.Token)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", *address)
	if err == nil {
		err = run(ctx, listener, *location, options)
	}
	if stop(); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, listener net.Listener, location string, options admin.Options) (err error) {
	// This call keeps working after any move.
	s, err := store.Open(ctx, location, &store.Options{Buckets: 8, Window: 3, Logger: options.Logger})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	options.Data = true // lets operators get, put, import and export while the service runs
	operators, err := admin.New(s, options)
	if err != nil {
		return err
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.New(s))

	mux := http.NewServeMux()
	mux.Handle("/kv/{key...}", keys{s})
	mux.Handle("/admin/", http.StripPrefix("/admin", operators))
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	log.Print("serving on http://", listener.Addr())
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	return server.Shutdown(grace)
}

type keys struct{ *store.Store }

func (s keys) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	key := []byte(r.PathValue("key"))
	var value []byte
	var err error
	switch {
	case len(key) == 0:
		http.Error(w, "use /kv/KEY", http.StatusBadRequest)
		return
	case r.Method == http.MethodGet:
		value, err = s.Get(r.Context(), key)
	case r.Method == http.MethodPut:
		var body []byte
		if body, err = io.ReadAll(io.LimitReader(r.Body, store.MaxValueSize+1)); err == nil {
			err = s.Put(r.Context(), key, body)
		}
	case r.Method == http.MethodDelete:
		err = s.Delete(r.Context(), key)
	default:
		w.Header().Set("Allow", "GET, PUT, DELETE")
		http.Error(w, "use GET, PUT or DELETE", http.StatusMethodNotAllowed)
		return
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		http.Error(w, err.Error(), http.StatusNotFound)
	case errors.Is(err, store.ErrTooLarge):
		http.Error(w, err.Error(), http.StatusRequestEntityTooLarge)
	case err != nil:
		slog.Error("request failed", "error", err)
		http.Error(w, "the store failed; see the service's log", http.StatusInternalServerError)
	default:
		w.Header().Set("Content-Type", "application/octet-stream") // a value is never a page
		w.Header().Set("X-Content-Type-Options", "nosniff")
		_, _ = w.Write(value)
	}
}
