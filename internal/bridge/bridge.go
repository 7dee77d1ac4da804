// Package bridge lets this module's packages above package store reach a store's
// parts, without a public name for them.
package bridge

import (
	"context"
	"io"

	"github.com/ringshard/ringshard/internal/txn"
	"github.com/ringshard/ringshard/internal/write"
)

// Parts are those of one open store.
type Parts struct {
	Transactions *txn.Manager
	Encoder      *write.Encoder
	// Destroy closes a store that no user has seen, and removes its buckets, wherever they are.
	Destroy func(context.Context) error
}

// PartsOf takes a *store.Store, a type that it cannot name, since package store sets it.
var PartsOf func(store io.Closer) Parts
