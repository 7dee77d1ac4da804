package badger

import (
	"reflect"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/ristretto/v2/z"
)

// A bufferPool is where Badger keeps the buffers in which it has built tables: up to eight,
// each twice the size of a table, for as long as it is busy. That is many times a bucket's
// share of the memory, and no option limits it. So the pool is emptied soon after each use.
type bufferPool struct {
	mu    sync.Mutex
	pool  *z.AllocatorPool // nil before watch, and after stop
	timer *time.Timer      // set while an emptying is due
}

// watch finds the pool, which Badger does not export. It is only for knownVersion.
func (b *bufferPool) watch(db *badger.DB) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if field := reflect.ValueOf(db).Elem().FieldByName("allocPool"); field.IsValid() && field.Type() == reflect.TypeOf(b.pool) {
		b.pool = (*z.AllocatorPool)(field.UnsafePointer())
	}
}

// emptySoon leaves a burst of flushes and compactions the time to share the buffers.
func (b *bufferPool) emptySoon() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.pool != nil && b.timer == nil {
		b.timer = time.AfterFunc(200*time.Millisecond, b.empty)
	}
}

func (b *bufferPool) empty() {
	const capacity = 8
	b.mu.Lock()
	defer b.mu.Unlock()
	b.timer = nil
	for i := 0; i < capacity && b.pool != nil; i++ {
		b.pool.Get(0, "").Release()
	}
}

// stop must come before Badger's Close, after which the pool cannot be used.
func (b *bufferPool) stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.pool = nil
}
