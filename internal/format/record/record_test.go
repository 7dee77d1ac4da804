package record_test

import (
	"bytes"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

func FuzzARecordSurvivesAndAFlippedBitShows(f *testing.F) {
	f.Add(uint64(7), []byte("key"), []byte("value"), int64(0), uint(0))
	f.Add(uint64(7), []byte("key"), []byte("value"), int64(1e18), uint(130))
	f.Add(uint64(7), []byte("key"), []byte("a value that ends in the marker \xe7ttl"), int64(0), uint(9))
	f.Add(uint64(0), []byte{}, []byte{}, int64(0), uint(100))
	f.Fuzz(func(t *testing.T, label uint64, key, value []byte, expires int64, bit uint) {
		put := record.PutUntil(shard.Label(label)%record.EndLabel, key, value, expires)
		ops := assert.Must(record.ParseOps(record.AppendOp(record.AppendOp(nil, put), backend.Op{Key: put.Key})))(t)
		assert.Equal(t, string(record.UserKey(ops[0].Key)), string(key))
		got, until := record.Split(ops[0].Key, ops[0].Value)
		assert.Equal(t, string(got) == string(value) && until == expires, true)
		assert.Equal(t, record.TallyOf(put.Key, put.Value).Bytes, int64(len(key)+len(value)))
		assert.Equal(t, len(ops) == 2 && ops[1].Value == nil && bytes.Equal(ops[1].Key, put.Key), true)

		both := slices.Concat(put.Key, put.Value)
		both[bit/8%uint(len(both))] ^= 1 << (bit % 8)
		assert.Equal(t, record.Intact(both[:len(put.Key)], both[len(put.Key):]), false)
	})
}

func FuzzParseOpsGivesOnlyIntactRecords(f *testing.F) {
	f.Add(record.AppendOp(nil, record.Put(1, []byte("k"), []byte("v"))))
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		ops, err := record.ParseOps(data)
		if err != nil {
			assert.Is(t, err, backend.ErrCorrupt)
		}
		for _, op := range ops {
			assert.Equal(t, len(op.Key) >= record.LabelSize && (op.Value == nil || record.Intact(op.Key, op.Value)), true)
		}
	})
}

func TestALargeFrameIsBuiltWithoutRegrowing(t *testing.T) {
	var ops []backend.Op
	for i := range 5000 {
		put := record.Put(shard.Label(i), []byte("key"), make([]byte, i%300))
		ops = append(ops, put, backend.Op{Key: put.Key})
	}
	var frame []byte
	allocations := testing.AllocsPerRun(1, func() { frame = record.AppendOps(nil, ops) })
	assert.Equal(t, allocations <= 2, true) // under the race detector, one growth takes two
	same := func(a, b backend.Op) bool { return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) }
	assert.Equal(t, slices.EqualFunc(assert.Must(record.ParseOps(frame))(t), ops, same), true)
}
