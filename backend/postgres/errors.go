package postgres

import (
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/ringshard/ringshard/backend"
)

const (
	lockNotAvailable    = "55P03"
	readOnlyTransaction = "25006"
)

func hasCode(err error, code string) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.Code == code
}

// These failures may pass.
var (
	errTableLocked   = errors.New("another session holds a lock on the table; see pg_locks")
	errReplica       = errors.New("this host is a replica, which may lag: list the primary in the URL")
	errNotReplicated = errors.New("the wait for the synchronous replica was cancelled")
)

// errNoTable is damage once a table has been opened, and backend.ErrNotExist before.
var errNoTable = fmt.Errorf("%w: its table is gone", backend.ErrCorrupt)

// classify goes by the SQLSTATE codes in appendix A of PostgreSQL's manual.
func classify(err error) (passing bool, wrapped error) {
	var refusal *pgconn.PgError
	var untrusted *tls.CertificateVerificationError
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return false, fmt.Errorf("%w: its table has lost its control row", backend.ErrCorrupt)
	case !errors.As(err, &refusal):
		return !errors.As(err, &untrusted), err
	}
	switch code := refusal.Code; code {
	case "42P01":
		return false, errNoTable
	case "42P07", "42710", "23505": // the last two when two creations race
		return false, backend.ErrExist
	case "42703", "42809":
		return false, fmt.Errorf("%w: a table of its name is something else: %w", backend.ErrCorrupt, err)
	case "53100":
		return false, fmt.Errorf("%w: %w", backend.ErrNoSpace, err)
	case "XX001", "XX002":
		return false, fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
	default: // connections, rollbacks, resources, shutdowns, lock timeouts and failovers
		return code == lockNotAvailable || code == readOnlyTransaction || len(code) == 5 && strings.Contains("08 40 53 57", code[:2]), err
	}
}
