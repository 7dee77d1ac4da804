package badger

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
)

func create(t *testing.T) *database {
	t.Helper()
	b, err := driver{}.Create(t.Context(), filepath.Join(t.TempDir(), "bucket"), backend.Config{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = b.Close() })
	return b.(*database)
}

func numbered(i int) []byte { return fmt.Appendf(nil, "%05d", i) }

func TestManyLookupsAgreeWithAMap(t *testing.T) {
	const keys = 3000
	d, random, model := create(t), rand.New(rand.NewPCG(1, 2)), map[string][]byte{}
	for range 60 { // versions and deletes pile up, in tables and in the memtable
		var ops []backend.Op
		for i, stride := random.IntN(keys), 1+random.IntN(3); i < keys && len(ops) < 200; i += stride {
			op := backend.Op{Key: numbered(i)}
			if random.IntN(3) > 0 {
				op.Value = bytes.Repeat([]byte{byte(random.Int())}, random.IntN(600))
			}
			ops, model[string(op.Key)] = append(ops, op), op.Value
		}
		if err := d.Apply(t.Context(), ops); err != nil {
			t.Fatal(err)
		}
		var wanted [][]byte
		for i, stride := random.IntN(keys/2), 1+random.IntN(12); len(wanted) < 300; i += 1 + random.IntN(stride) {
			wanted = append(wanted, numbered(i))
		}
		if random.IntN(3) == 0 {
			slices.Reverse(wanted[random.IntN(len(wanted)):])
		}
		got := make([][]byte, len(wanted))
		if err := d.GetMany(t.Context(), wanted, func(i int, v []byte) { got[i] = append([]byte{}, v...) }); err != nil {
			t.Fatal(err)
		}
		for i, key := range wanted {
			if want := model[string(key)]; !bytes.Equal(got[i], want) || (got[i] == nil) != (want == nil) {
				t.Fatalf("%s has %q, want %q", key, got[i], want)
			}
		}
	}
}

func TestTheBuffersOfTablesAreGivenBack(t *testing.T) {
	monitor := create(t).writer.monitor
	b := &monitor.buffers
	if b.pool == nil {
		t.Fatal("Badger's pool of buffers has moved")
	}
	b.pool.Return(b.pool.Get(1<<20, ""))
	monitor.Debugf("[Compactor: %d] Compaction for level: %d DONE", 0, 0)
	for due := true; due; time.Sleep(10 * time.Millisecond) {
		b.mu.Lock()
		due = b.timer != nil
		b.mu.Unlock()
	}
	next := b.pool.Get(0, "")
	defer next.Release()
	if next.Allocated() >= 1<<20 {
		t.Fatal("the pool still has its buffer")
	}
}
