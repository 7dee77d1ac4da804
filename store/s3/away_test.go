package s3

import (
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func TestAnEmptiedArchiveGetsNothingUntilItIsRenewed(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir := t.TempDir()
		s := p.open(t, dir, store.Options{})
		put(t, s, "a=1")
		is(t, s.Close(), nil)
		is(t, p.storage(t).Remove(ctx, p.pieces(t, "bases", "parts", "log")), nil)
		s = must(store.Open(ctx, dir, nil))(t)
		put(t, s, "b=2")
		is(t, s.Close(), store.ErrUnavailable, "the archive is away")

		s = must(store.Open(ctx, dir, &store.Options{Archive: p.url}))(t)
		assert.Equal(t, strings.Contains(must(s.Stats(ctx))(t).Archive.Error, "RenewArchive"), true)
		assert.Equal(t, len(p.pieces(t, "bases", "parts", "log")), 0)
		is(t, s.RenewArchive(ctx), nil)
		is(t, s.Close(), nil)
		assert.Equal(t, p.at(t, latest), "a=1 b=2")
	})
}
