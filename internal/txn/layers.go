package txn

import (
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
)

// A cursor that reads ahead needs a transaction's two layers apart: what lies below its
// writes stays the same, while the writes change between any two steps. These reads join no
// read set, so they are only for the transactions of BeginRead and BeginExclusive.

// Below returns the store without the transaction's own writes.
func (tx *Tx) Below() *read.Source {
	if tx.snapshot != nil {
		return &tx.snapshot.Source
	}
	return &tx.source
}

// Own returns the transaction's writes. The view is valid until the next one.
func (tx *Tx) Own() pending.View {
	if tx.snapshot != nil || tx.writes == nil {
		return pending.View{}
	}
	return tx.writes.View(pending.Latest)
}
