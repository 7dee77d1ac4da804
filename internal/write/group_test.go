package write

import (
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

func TestAGroupKeepsOnlyItsLatestNote(t *testing.T) {
	inLazyRig(t, Config{}, func(r *lazyRig) {
		join := func(key string) Queued {
			ops := []backend.Op{put(key, 1), record.Put(0, []byte("note"), []byte(key))}
			return assert.Must(r.pipeline.Join(ctx, &Write{Ops: ops, Noted: true, NoSync: true}))(r)
		}
		expectNote := func(want string) {
			key := record.Key(0, []byte("note"))
			stored, _ := r.pipeline.Tables().Active.View(pending.Published).Lookup(key)
			got, _ := record.Split(key, stored)
			assert.Equal(r, string(got), want)
		}
		first := join("a")
		join("b")
		first.Send()
		r.expect("write:a:note:b")
		expectNote("b")

		// One that is in the table already, as after a transaction's read, stays.
		first = join("c")
		r.pipeline.AtRest(func(shard.Label) { r.pipeline.queue.insertQueued() })
		join("d")
		join("e")
		first.Send()
		r.expect("write:c:note:d:note:e")
		expectNote("e")
	})
}
