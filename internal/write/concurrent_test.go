package write

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAmongSyncedAndUnsyncedWritersTheTapGetsEachFrameOnceInOrderAndDurable(t *testing.T) {
	inLazyRig(t, Config{}, func(r *lazyRig) {
		const writers, each = 6, 200
		var all sync.WaitGroup
		for writer := range writers {
			all.Go(func() {
				for i := range each {
					key := fmt.Sprint(writer, "/", i)
					if err := r.put(key, writer > 0 || i%10 > 0); err != nil {
						r.Error(err)
					}
				}
			})
		}
		all.Wait()
		assert.Is(r, r.pipeline.Sync(ctx), nil)
		synctest.Wait()

		var frames []string // that the tap has yet to get
		durable, writes := 0, 0
		for _, event := range r.events {
			switch kind, keys, _ := strings.Cut(event, ":"); kind {
			case "write":
				frames = append(frames, keys)
			case "append":
				frames = append(frames, keys)
				durable = len(frames)
			case "sync":
				durable = len(frames)
			case "tap":
				assert.Equal(r, durable > 0 && frames[0] == keys, true)
				frames, durable, writes = frames[1:], durable-1, writes+1+strings.Count(keys, ":")
			}
		}
		assert.Equal(r, writes, writers*each)
	})
}
