package bbolt

import bolterrors "go.etcd.io/bbolt/errors"

// These are bbolt's own values, so that == works as well as errors.Is. As in bbolt, the
// newer ones are only in go.etcd.io/bbolt/errors, which a program goes on importing.
var (
	ErrDatabaseNotOpen    = bolterrors.ErrDatabaseNotOpen
	ErrInvalid            = bolterrors.ErrInvalid
	ErrInvalidMapping     = bolterrors.ErrInvalidMapping
	ErrVersionMismatch    = bolterrors.ErrVersionMismatch
	ErrChecksum           = bolterrors.ErrChecksum
	ErrTimeout            = bolterrors.ErrTimeout
	ErrTxNotWritable      = bolterrors.ErrTxNotWritable
	ErrTxClosed           = bolterrors.ErrTxClosed
	ErrDatabaseReadOnly   = bolterrors.ErrDatabaseReadOnly
	ErrFreePagesNotLoaded = bolterrors.ErrFreePagesNotLoaded
	ErrBucketNotFound     = bolterrors.ErrBucketNotFound
	ErrBucketExists       = bolterrors.ErrBucketExists
	ErrBucketNameRequired = bolterrors.ErrBucketNameRequired
	ErrKeyRequired        = bolterrors.ErrKeyRequired
	ErrKeyTooLarge        = bolterrors.ErrKeyTooLarge
	ErrValueTooLarge      = bolterrors.ErrValueTooLarge
	ErrIncompatibleValue  = bolterrors.ErrIncompatibleValue
)

// A ReadError is a read that failed, as on a damaged record or a shard that cannot be
// reached. Its transaction can no longer commit.
//
// A method that returns an error returns it. One that cannot, such as [Bucket.Get] or
// [Cursor.Next], panics with it, since nil would mean that the key is absent. [DB.View],
// [DB.Update] and [DB.Batch] recover that panic, and return the error.
type ReadError struct {
	// Err is the cause, such as an error that wraps store.ErrCorrupt.
	Err error
}

func (e *ReadError) Error() string { return "read the database: " + e.Err.Error() }

func (e *ReadError) Unwrap() error { return e.Err }

// must is for the methods that have no error to return.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
