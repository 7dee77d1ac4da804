package pebble

import (
	"fmt"
	"maps"
	"os"
	"syscall"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

func TestBucketsMayHaveMoreTablesThanTheProcessHasDescriptors(t *testing.T) {
	effort.Slow(t)
	var normal syscall.Rlimit
	assert.Is(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &normal), nil)
	spare := 60
	limit := len(assert.Must(os.ReadDir("/proc/self/fd"))(t)) + spare
	assert.Is(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: uint64(limit), Max: normal.Max}), nil)
	t.Cleanup(func() { assert.Is(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &normal), nil) })

	rigs := []*rig{newRig(t), newRig(t)}
	for i := range spare {
		r, prefix := rigs[i%2], fmt.Sprintf("b%02d", i)
		assert.Equal(t, r.apply(nil, r.puts(prefix, large)), true)
		assert.Must(r.Get(t.Context(), []byte(prefix+"000")))(t)
	}
	for _, r := range rigs {
		assert.Is(t, r.Close(), nil)
		assert.Equal(t, maps.Equal(r.contents(r.dir, backend.Config{}), r.model), true)
	}
	assert.Equal(t, openTables.members, 0)
}
