package badger

import (
	"errors"
	"fmt"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// These are Badger's own values, so that == works as well as errors.Is.
var (
	ErrBannedKey             = badger.ErrBannedKey
	ErrBlockedWrites         = badger.ErrBlockedWrites
	ErrConflict              = badger.ErrConflict
	ErrDBClosed              = badger.ErrDBClosed
	ErrDiscardedTxn          = badger.ErrDiscardedTxn
	ErrEmptyKey              = badger.ErrEmptyKey
	ErrEncryptionKeyMismatch = badger.ErrEncryptionKeyMismatch
	ErrGCInMemoryMode        = badger.ErrGCInMemoryMode
	ErrGCInReadOnlyMode      = badger.ErrGCInReadOnlyMode
	ErrInvalidDataKeyID      = badger.ErrInvalidDataKeyID
	ErrInvalidDump           = badger.ErrInvalidDump
	ErrInvalidEncryptionKey  = badger.ErrInvalidEncryptionKey
	ErrInvalidKey            = badger.ErrInvalidKey
	ErrInvalidRequest        = badger.ErrInvalidRequest
	ErrKeyNotFound           = badger.ErrKeyNotFound
	ErrManagedTxn            = badger.ErrManagedTxn
	ErrNamespaceMode         = badger.ErrNamespaceMode
	ErrNilCallback           = badger.ErrNilCallback
	ErrNoRewrite             = badger.ErrNoRewrite
	ErrPlan9NotSupported     = badger.ErrPlan9NotSupported
	ErrReadOnlyTxn           = badger.ErrReadOnlyTxn
	ErrRejected              = badger.ErrRejected
	ErrThresholdZero         = badger.ErrThresholdZero
	ErrTruncateNeeded        = badger.ErrTruncateNeeded
	ErrTxnTooBig             = badger.ErrTxnTooBig
	ErrValueLogSize          = badger.ErrValueLogSize
	ErrWindowsNotSupported   = badger.ErrWindowsNotSupported
	ErrZeroBandwidth         = badger.ErrZeroBandwidth
)

// notOffered refuses a part of Badger by name.
func notOffered(what, advice string) error {
	return fmt.Errorf("%w: this package does not offer %s: %s", errors.ErrUnsupported, what, advice)
}

// readError returns Badger's error for that of a read, if it has one.
func readError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, store.ErrNotFound):
		return ErrKeyNotFound
	case errors.Is(err, store.ErrClosed):
		return ErrDBClosed
	}
	return err
}

// writeError returns Badger's error for that of a commit, if it has one.
func writeError(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, write.ErrConflict):
		return ErrConflict
	case errors.Is(err, store.ErrClosed):
		return ErrBlockedWrites
	}
	return err
}
