// Package admin lets an operator manage a store that a running service has open.
// The service mounts a [Handler], and the ringshard command takes its URL as STORE:
//
//	h, err := admin.New(s, admin.Options{Token: token})
//	mux.Handle("/admin/", http.StripPrefix("/admin", h))
//
// Bodies are JSON. An error is {"error": message, "code": kind}.
//
//	GET  /status    the store's Stats
//	POST /plan      {"kind": "resize", "buckets": 12, …}: a rebalance.Move and Options in one object
//	POST /start     the same; answers once the move has begun, and leaves it running. Every
//	                rebalance.Kind will do, so {"kind": "rebuild", "ids": [3]} is the store's Rebuild
//	GET  /move      the progress and outcome of the last move started here; ?number=N for one of the last 16
//	POST /throttle  {"rate": bytes a second, or 0 for no limit}
//	POST /stop      stops the running move, which can be resumed
//	POST /abort     starts taking the unfinished move back
//	POST /verify    the VerifyReport, with a "failure" if there is damage
//	GET  /backup    the backup; on a failure the connection is cut
//	POST /archive/renew   the store's RenewArchive: {"renewed": true}
//
// With [Options.Data] there are also routes for the data. Keys, values and bounds are in
// base64, a record's key is its ID in decimal, and "expires" is a time in RFC 3339.
//
//	GET  /data               {"records": whether the store holds records}
//	POST /data/get           {"key"}: {"key", "value", "expires"}, or the code "not-found"
//	POST /data/put           {"key", "value", "ttl_ns"}
//	POST /data/append        {"value"}: {"id"}
//	POST /data/delete        {"key"}
//	POST /data/delete-range  {"prefix", "start", "end"}, none of them empty, or {"all": true}
//	POST /data/scan          {"prefix", "start", "end", "order", "keys_only", "after", "limit", "snapshot"}
//	POST /data/load          an item on each line, as get gives it: {"stored"}, also beside an error
//
// A scan's order is "storage", "key" or "reverse". Its answer has an item on each line, and
// then {"end": {"items", "more", "failure"}}; without that line it was cut short. Scans and
// loads may have any length, and are streamed.
//
// A backup or a scan that fails after its answer has begun has its connection cut. Behind a
// middleware that hides the connection, the handler does that as net/http provides, with
// panic([http.ErrAbortHandler]), which the middleware must let pass.
//
// The token gives access to all data, through /backup. Off loopback, serve it over TLS.
package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A Store is a [store.Store] or [store.Records].
type Store interface {
	Stats(context.Context) (store.Stats, error)
	Plan(context.Context, rebalance.Move, *rebalance.Options) (rebalance.Plan, error)
	Rebalance(context.Context, rebalance.Move, *rebalance.Options) (rebalance.Report, error)
	SetMoveRate(bytesPerSecond int64) bool
	StopMove() bool
	Verify(context.Context) (store.VerifyReport, error)
	Backup(context.Context, io.Writer) error
}

// Options say who may use a handler, and for what.
type Options struct {
	// Token is what each request must carry, as "Authorization: Bearer TOKEN".
	Token string
	// ServiceAuthenticates says, in place of a Token, that the service lets only
	// operators reach the handler.
	ServiceAuthenticates bool
	// Locations are the folders, with all below them, and the server URLs that a
	// request may send buckets to. A request names a server without its password.
	// With none, new buckets go only where the store puts them by default.
	Locations []string
	// Logger receives the failures of moves and backups. By default nothing is logged.
	Logger *slog.Logger
	// Data also offers the routes that read and write keys, which the command's get, put,
	// delete, scan, import and export need. Whoever may use the handler can then change any key.
	Data bool
}

// A Handler serves one store. A move that it starts ends, at the latest, when the store is closed.
type Handler struct {
	store   Store
	options Options
	allowed allowed
	origins http.CrossOriginProtection
	mover   mover
	data    dataRoutes
}

// New returns a handler for s.
func New(s Store, options Options) (*Handler, error) {
	if s == nil {
		return nil, errors.New("admin: no store: open one first")
	}
	if options.Token = strings.TrimSpace(options.Token); options.Token == "" && !options.ServiceAuthenticates {
		return nil, errors.New("admin: no token: set Token, or ServiceAuthenticates if the service guards the handler itself")
	}
	allowed, err := allow(options.Locations)
	if err != nil {
		return nil, fmt.Errorf("admin: %w", err)
	}
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	h := &Handler{store: s, options: options, allowed: allowed, mover: mover{store: s, logger: options.Logger}}
	if options.Data {
		var ok bool
		if h.data.view, ok = dataview.Of(s); !ok {
			return nil, fmt.Errorf("admin: Data needs the methods that read and write keys, and %T lacks some: give a *store.Store or *store.Records, or a type that embeds one", s)
		}
	}
	return h, nil
}

// ServeHTTP answers a request whose path is relative to the handler's mount point.
func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	err := h.admit(r)
	if err == nil {
		err = h.route(w, r)
	}
	if errors.Is(err, adminwire.ErrToken) {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	if failure, status := adminwire.Fail(err, http.StatusBadRequest); failure != nil {
		_ = answer(w, status, failure)
	}
}

func (h *Handler) admit(r *http.Request) error {
	if h.options.Token == "" {
		// The service may trust a cookie, which a browser sends from any site.
		if err := h.origins.Check(r); err != nil {
			return fmt.Errorf("%w: %w", adminwire.ErrForbidden, err)
		}
		return nil
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	given, want := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(h.options.Token))
	if !strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(given[:], want[:]) != 1 {
		return adminwire.ErrToken
	}
	return nil
}
