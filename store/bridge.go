package store

import (
	"context"
	"io"

	"github.com/ringshard/ringshard/internal/bridge"
	"github.com/ringshard/ringshard/internal/buckets"
)

func init() {
	bridge.PartsOf = func(store io.Closer) bridge.Parts {
		c := store.(*Store).core
		return bridge.Parts{Transactions: c.transactions, Encoder: &c.encoder, Destroy: c.destroy}
	}
}

func (c *core) destroy(ctx context.Context) (err error) {
	c.closeOnce.Do(func() {
		m := c.buckets.View().Manifest
		_ = c.shutDown() // what it cannot write is not wanted
		err = c.opener.release(buckets.Destroy(ctx, c.opener.Config, m))
	})
	return err
}
