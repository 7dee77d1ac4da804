// Package adminwire holds the messages that package admin and the command exchange.
package adminwire

import (
	"errors"
	"net/http"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/rebalance"
)

// A Request names a move, to plan or to start.
type Request struct {
	rebalance.Move
	rebalance.Options
}

// A Throttle sets the limit of the running move.
type Throttle struct {
	Rate *int64 `json:"rate"`
}

// KeptRuns is how many of its last runs a handler remembers.
const KeptRuns = 16

// A Run is one call of a move that the handler has started.
type Run struct {
	Number   int                `json:"number"`
	Progress rebalance.Progress `json:"progress"`
	Done     bool               `json:"done"`
	// Report and Failure are set once it is done.
	Report  rebalance.Report `json:"report"`
	Failure *Failure         `json:"failure,omitempty"`
}

// An Outcome goes beside the fields of a report that may come with an error.
type Outcome struct {
	Failure *Failure `json:"failure,omitempty"`
}

// Applied says whether there was a move to stop or throttle.
type Applied struct {
	Running bool `json:"running"`
}

// A Failure is an error on the wire. Its code keeps [errors.Is] working.
type Failure struct {
	Message string `json:"error"`
	Code    string `json:"code,omitempty"`
	// Stored counts the items that a load had stored when it failed.
	Stored int64 `json:"stored,omitempty"`
}

// The errors of the handler itself.
var (
	ErrToken     = errors.New("a missing or wrong bearer token")
	ErrForbidden = errors.New("not allowed")
	ErrNoRoute   = errors.New("no such route")
	ErrNoRun     = errors.New("no move has been started here")
	ErrBusy      = errors.New("a move is running")
	ErrDataOff   = errors.New("the service's admin handler does not offer its data: have the service set admin.Options.Data")
)

var codes = []struct {
	name   string
	err    error
	status int
}{
	{"token", ErrToken, http.StatusUnauthorized},
	{"forbidden", ErrForbidden, http.StatusForbidden},
	{"data-off", ErrDataOff, http.StatusForbidden},
	{"no-route", ErrNoRoute, http.StatusNotFound},
	{"no-move", ErrNoRun, http.StatusNotFound},
	{"busy", ErrBusy, http.StatusConflict},
	{"damaged", backend.ErrCorrupt, http.StatusInternalServerError},
	{"unfinished", rebalance.ErrUnfinished, http.StatusConflict},
	{"stopped", rebalance.ErrStopped, http.StatusConflict},
	{"read-only", backend.ErrReadOnly, http.StatusForbidden},
	{"too-large", backend.ErrTooLarge, http.StatusRequestEntityTooLarge},
	{"no-space", backend.ErrNoSpace, http.StatusInsufficientStorage},
	{"closed", backend.ErrClosed, http.StatusServiceUnavailable},
	{"not-owner", backend.ErrNotOwner, http.StatusServiceUnavailable},
	{"unavailable", backend.ErrUnavailable, http.StatusServiceUnavailable},
	{"not-found", backend.ErrNotFound, http.StatusNotFound}, // last, so that it hides no worse kind
}

// Fail returns the failure for an error, or nil, and its HTTP status: other if
// the error is of no known kind.
func Fail(err error, other int) (*Failure, int) {
	if err == nil {
		return nil, http.StatusOK
	}
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return &Failure{Message: err.Error(), Code: c.name}, c.status
		}
	}
	return &Failure{Message: err.Error()}, other
}

func (f *Failure) Error() string { return f.Message }

// Unwrap returns the error that the code stands for.
func (f *Failure) Unwrap() error {
	for _, c := range codes {
		if c.name == f.Code {
			return c.err
		}
	}
	return nil
}

// Err returns f as an error, or nil.
func (f *Failure) Err() error {
	if f == nil {
		return nil
	}
	return f
}
