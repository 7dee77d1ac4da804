package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const maxRequest = 64 << 10

func (h *Handler) route(w http.ResponseWriter, r *http.Request) error {
	// These calls take as long as the store is large, whatever the service allows its others.
	_ = control(w).SetWriteDeadline(time.Time{})
	path := strings.Trim(r.URL.Path, "/")
	route := r.Method + " " + path
	if path == "data" || strings.HasPrefix(path, "data/") {
		return h.data.route(w, r, route)
	}
	switch route {
	case "GET status":
		stats, err := h.store.Stats(r.Context())
		if err != nil {
			return err
		}
		return answer(w, http.StatusOK, stats)
	case "POST plan":
		return h.plan(w, r)
	case "POST start":
		return h.start(w, r, "")
	case "POST abort":
		return h.start(w, r, rebalance.Abort)
	case "GET move":
		return h.move(w, r)
	case "POST throttle":
		return h.throttle(w, r)
	case "POST stop":
		return answer(w, http.StatusOK, adminwire.Applied{Running: h.mover.stop(r.Context())})
	case "POST verify":
		return h.verify(w, r)
	case "GET backup":
		return h.backup(w, r)
	case "POST archive/renew":
		return h.renewArchive(w, r)
	}
	return fmt.Errorf("%w: use GET on status, move or backup, or POST on plan, start, throttle, stop, abort, verify or archive/renew, below the handler's mount point", adminwire.ErrNoRoute)
}

// answer ignores a client that has gone.
func answer[T any](w http.ResponseWriter, status int, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n'))
	return nil
}

// read returns a request's body, which may have limit bytes.
func read[T any](w http.ResponseWriter, r *http.Request, limit int64) (T, error) {
	value, err := decode[T](http.MaxBytesReader(w, r.Body, limit))
	if errors.As(err, new(*http.MaxBytesError)) {
		return value, fmt.Errorf("%w: a request may have %d KiB", store.ErrTooLarge, limit>>10)
	}
	return value, err
}

// decode reads one object, with no unknown field. It takes no text at all for an empty object.
func decode[T any](r io.Reader) (value T, err error) {
	in := json.NewDecoder(r)
	in.DisallowUnknownFields()
	if err = in.Decode(&value); err == nil {
		if _, err = in.Token(); err == nil {
			err = errors.New("it goes on after its end")
		}
	}
	if !errors.Is(err, io.EOF) {
		return value, fmt.Errorf("the request is not the JSON object that this route takes: %w", err)
	}
	return value, nil
}

func (h *Handler) readMove(w http.ResponseWriter, r *http.Request) (adminwire.Request, error) {
	request, err := read[adminwire.Request](w, r, maxRequest)
	if err != nil {
		return request, err
	}
	if backend.TraitsOf(request.Engine).Medium == backend.InMemory {
		return request, fmt.Errorf("%w: engine %s loses its data when the service ends", adminwire.ErrForbidden, request.Engine)
	}
	request.Locations, err = h.allowed.check(request.Locations)
	return request, err
}

func (h *Handler) plan(w http.ResponseWriter, r *http.Request) error {
	request, err := h.readMove(w, r)
	if err != nil {
		return err
	}
	plan, err := h.store.Plan(r.Context(), request.Move, &request.Options)
	if err != nil {
		return err
	}
	return answer(w, http.StatusOK, plan)
}

func (h *Handler) start(w http.ResponseWriter, r *http.Request, kind rebalance.Kind) error {
	request, err := h.readMove(w, r)
	if err != nil {
		return err
	}
	if kind != "" {
		request.Kind = kind
	}
	run, err := h.mover.start(r.Context(), request)
	if err != nil {
		return err
	}
	return answer(w, http.StatusAccepted, run)
}

func (h *Handler) move(w http.ResponseWriter, r *http.Request) error {
	number, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("number"), "0"))
	if err != nil {
		return errors.New(`give as "number" one that /start has answered, or none for the last move`)
	}
	run, err := h.mover.find(number)
	if err != nil {
		return err
	}
	return answer(w, http.StatusOK, run)
}

func (h *Handler) throttle(w http.ResponseWriter, r *http.Request) error {
	t, err := read[adminwire.Throttle](w, r, maxRequest)
	if err != nil {
		return err
	}
	if t.Rate == nil || *t.Rate < 0 {
		return errors.New(`give "rate" in bytes a second, or 0 for no limit`)
	}
	return answer(w, http.StatusOK, adminwire.Applied{Running: h.store.SetMoveRate(*t.Rate)})
}

func (h *Handler) verify(w http.ResponseWriter, r *http.Request) error {
	report, err := h.store.Verify(r.Context())
	failure, status := adminwire.Fail(err, http.StatusInternalServerError)
	if failure != nil && len(report.Problems) == 0 {
		return answer(w, status, failure)
	}
	return answer(w, http.StatusOK, struct {
		store.VerifyReport
		adminwire.Outcome
	}{report, adminwire.Outcome{Failure: failure}})
}

func (h *Handler) renewArchive(w http.ResponseWriter, r *http.Request) error {
	s, ok := h.store.(interface{ RenewArchive(context.Context) error })
	if !ok {
		return fmt.Errorf("%w: the service has given its handler a store without RenewArchive", adminwire.ErrNoRoute)
	}
	if err := s.RenewArchive(r.Context()); err != nil {
		return err
	}
	return answer(w, http.StatusOK, map[string]bool{"renewed": true})
}

// A stream notes whether its answer has begun.
type stream struct {
	w     http.ResponseWriter
	begun bool
}

func (s *stream) Write(p []byte) (int, error) {
	s.begun = true
	return s.w.Write(p)
}

func (h *Handler) backup(w http.ResponseWriter, r *http.Request) error {
	w.Header().Set("Content-Type", "application/octet-stream")
	out := &stream{w: w}
	err := h.store.Backup(r.Context(), out)
	if err == nil || !out.begun {
		return err
	}
	h.options.Logger.Error("ringshard: backup failed", "error", err)
	cutOff(w, r)
	return nil
}
