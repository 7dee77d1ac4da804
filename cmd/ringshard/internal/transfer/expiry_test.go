package transfer_test

import (
	"strings"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

// expiries imports a source, and returns when each visible key expires.
func expiries(t *testing.T, path string, o transfer.Options) (map[string]time.Time, transfer.Report) {
	t.Helper()
	s, times := newStore(t), map[string]time.Time{}
	report := assert.Must(transfer.Import(t.Context(), s, path, o))(t)
	for item, err := range s.ScanItems(t.Context(), store.Range{}) {
		assert.Is(t, err, nil)
		times[string(item.Key)] = item.Expires.UTC()
	}
	assert.Is(t, s.Close(), nil)
	return times, report
}

func TestAnExportKeepsExpiryTimesToTheNanosecond(t *testing.T) {
	later := time.Date(2200, 1, 2, 3, 4, 5, 6, time.FixedZone("east", 3600))
	var out strings.Builder
	x := transfer.NewExporter(&out)
	for key, expires := range map[string]time.Time{"later": later, "never": {}, "past": time.Unix(1e9, 0)} {
		assert.Is(t, x.Add(store.Item{Entry: store.Entry{Key: []byte(key)}, Expires: expires}), nil)
	}
	assert.Must(x.End())(t)
	path := file(t, "export", out.String())
	for _, o := range []transfer.Options{{Strict: true}, {Strict: true, Key: []string{"key"}, Value: "value"}} {
		times, report := expiries(t, path, o)
		assert.Equal(t, len(times), 2)
		assert.Equal(t, times["later"], later.UTC())
		assert.Equal(t, times["never"].IsZero(), true)
		assert.Equal(t, report.Expired, 1)
	}
}

func TestOnlyAnExportsOwnFieldMakesAKeyExpire(t *testing.T) {
	notes(t, gives(t, file(t, "a.jsonl", `{"key":"a","value":"1","expires":"2001-01-01T00:00:00Z"}`), transfer.Options{}, contents{"a": "1"}), `"expires"`)
	notes(t, gives(t, file(t, "b.jsonl", `{"id":"a","v":"1","key_expires":"2001-01-01T00:00:00Z"}`), idAndV(tableOptions{}), contents{"a": "1"}), "do not expire")
	for _, bad := range []string{`5`, `"tomorrow"`, `"1969-01-01T00:00:00Z"`, `"0001-01-01T00:00:00Z"`} {
		refused(t, file(t, "c.jsonl", `{"key":"a","value":"1","key_expires":`+bad+`}`), transfer.Options{}, "line 1", "key_expires")
	}
}

func TestKeysFromBadgerExpireWhenTheyWouldHave(t *testing.T) {
	o, later := smallBadger(t.TempDir()), time.Date(2200, 1, 2, 3, 4, 5, 0, time.UTC)
	writeBadger(t, o, pair("never", "1"),
		&badger.Entry{Key: []byte("later"), ExpiresAt: uint64(later.Unix())}, &badger.Entry{Key: []byte("far"), ExpiresAt: 1 << 63})
	times, report := expiries(t, o.Dir, transfer.Options{})
	assert.Equal(t, len(times), 3)
	assert.Equal(t, times["later"], later)
	assert.Equal(t, times["never"].IsZero() && times["far"].IsZero(), true)
	notes(t, report, `after April 2262: 1, the first key "far"`)
}
