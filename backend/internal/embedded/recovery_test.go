package embedded_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

var salvage = backend.Config{ReadOnly: true, Salvage: true, Intact: func(_, _ []byte) bool { return true }}

// withHistory leaves two tables, and three commits in the log of an open bucket. Keys
// 200 to 229 are in those commits, and the tables hold keys that were since deleted.
func withHistory(b *bucket, db backend.Backend) backend.Backend {
	b.is(b.put(db, 0, 100, 100), nil)
	b.is(db.Close(), nil)
	db = b.open(backend.Config{})
	b.is(b.put(db, 90, 100, 100), nil)
	b.is(b.put(db, 0, 10, -1), nil)
	if deleter, ok := db.(backend.RangeDeleter); ok {
		b.is(deleter.ApplyRanges(b.Context(), []backend.Range{{Start: key(20), End: key(22)}}, nil), nil)
		delete(b.want, string(key(20)))
		delete(b.want, string(key(21)))
		b.is(b.put(db, 21, 1, 100), nil)
	}
	b.is(db.Close(), nil)
	db = b.open(backend.Config{})
	for first := 200; first < 230; first += 10 {
		b.is(b.put(db, first, 10, 100), nil)
	}
	b.is(checkFiles(b.Context(), db), nil)
	return db
}

func TestDamageThatRecoveryWouldWidenIsRefusedUntouchedAndSalvaged(t *testing.T) {
	effort.Slow(t)
	onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
		db = withHistory(b, db)
		log, manifest := b.names()
		killed := b.copied(b.T)
		b.is(db.Close(), nil)
		inManifest := func(change func([]byte) []byte) func(*bucket) {
			return func(c *bucket) { c.edit(c.newest(manifest), change) }
		}
		remove := func(pattern string) func(*bucket) {
			return func(c *bucket) { c.is(os.Remove(c.newest(pattern)), nil) }
		}
		type harm struct {
			to   *bucket
			do   func(*bucket)
			lost int
		}
		harms := map[string]harm{
			"first commit in the log flipped": {killed, func(c *bucket) { c.flipValue(log, 201) }, 1},
			"last commit in the log flipped":  {killed, func(c *bucket) { c.flipValue(log, 221) }, 1},
			"the same without a watermark":    {killed, func(c *bucket) { remove("ACK*")(c); c.flipValue(log, 211) }, 1},
			"log missing":                     {killed, remove(log), 30},
			"table missing":                   {b, remove("*.sst"), 30},
			"manifest missing":                {b, remove(manifest), 0},
			"manifest missing after a kill":   {killed, remove(manifest), 0},
			"manifest emptied":                {b, inManifest(func([]byte) []byte { return nil }), 0},
			"manifest flipped":                {killed, inManifest(func(m []byte) []byte { m[len(m)/2] ^= 1; return m }), 0},
			"manifest cut":                    {b, func(c *bucket) { remove("ACK*")(c); inManifest(func(m []byte) []byte { return m[:len(m)-3] })(c) }, 0},
		}
		if b.engine == "pebble" {
			harms["marker missing"] = harm{killed, remove("marker.manifest.*"), 0}
			harms["format marker missing"] = harm{b, remove("marker.format-version.*"), 0}
			// Pebble may keep the log that it flushed last, and would replay it.
			harms["manifest cut"] = harm{b, func(c *bucket) {
				remove("ACK*")(c)
				logs, _ := filepath.Glob(filepath.Join(c.path, log))
				for _, path := range logs {
					c.is(os.Remove(path), nil)
				}
				inManifest(func(m []byte) []byte { return m[:len(m)-3] })(c)
			}, 0}
		} else {
			harms["manifest cut after a kill"] = harm{killed, inManifest(func(m []byte) []byte { return m[:len(m)-3] }), 0}
			harms["key registry flipped"] = harm{b, func(c *bucket) { c.edit(c.newest("KEYREGISTRY"), func(r []byte) []byte { r[20] ^= 1; return r }) }, 0}
		}
		for name, harm := range harms {
			b.Run(name, func(t *testing.T) {
				c := harm.to.copied(t)
				harm.do(c)
				before := c.fingerprint()
				for _, config := range []backend.Config{{ReadOnly: true}, {}} {
					_, err := c.driver.Open(t.Context(), c.path, config)
					c.is(err, backend.ErrCorrupt)
				}
				c.holds(c.open(salvage), harm.lost)
				c.unchanged(before)
			})
		}
	})
}

func TestWhatAKillLeavesIsReadWithoutAChangeAndThenRecovered(t *testing.T) {
	onEngines(t, allEngines, func(b *bucket, db backend.Backend) {
		db = withHistory(b, db)
		b.is(b.put(db, 300, 2, 20_000), nil)
		c := b.copied(b.T)
		if b.engine != "bolt" {
			// The kill tears a commit that was never acknowledged, and a table.
			log, _ := b.names()
			b.is(b.put(db, 400, 10, 100), nil)
			later, err := os.ReadFile(b.newest(log))
			b.is(err, nil)
			tear := bytes.Index(later, b.want[string(key(405))])
			c.edit(c.newest(log), func(data []byte) []byte { return append(later[:tear], data[min(tear, len(data)):]...) })
			b.is(os.WriteFile(filepath.Join(c.path, "000099.sst"), make([]byte, 100), 0o600), nil)
		}
		before := c.fingerprint()
		first, second := c.open(backend.Config{ReadOnly: true}), c.open(backend.Config{ReadOnly: true})
		c.holds(first, 0)
		c.is(checkFiles(b.Context(), first), nil)
		c.is(first.Close(), nil)
		c.is(second.Close(), nil)
		c.unchanged(before)
		c.holds(c.open(backend.Config{}), 0)
	})
}

func TestOneDamagedLargeValueCostsNoOther(t *testing.T) {
	b, db := newBucket(t, "badger")
	for first := range 10 {
		b.is(b.put(db, 5*first, 5, 20_000), nil)
	}
	killed := b.copied(t)
	b.is(db.Close(), nil)
	for _, c := range []*bucket{b, killed} {
		c.flipValue("*.vlog", 0)
		checksummed := backend.Config{Intact: salvage.Intact}
		db = c.open(checksummed)
		c.holds(db, 1)
		// Most of the log dies, and the rest must survive its collection.
		c.is(c.put(db, 1, 40, -1), nil)
		for range 3 {
			c.is(c.put(db, 100, 1, 3<<20), nil)
		}
		c.is(db.Close(), nil)
		c.holds(c.open(checksummed), 1)
	}
}

func TestAValueThatItsLogHasLostReadsAsDamagedAndLetsCloseEnd(t *testing.T) {
	b, db := newBucket(t, "badger")
	b.is(b.put(db, 0, 1, 20_000), nil)
	b.is(db.Close(), nil)
	for name, open := range map[string]func(c *bucket, log string) backend.Backend{
		"length flipped": func(c *bucket, log string) backend.Backend {
			c.edit(log, func(data []byte) []byte { data[25] ^= 0x40; return data })
			return c.open(backend.Config{})
		},
		"log cut short while open": func(c *bucket, log string) backend.Backend {
			defer func() { c.is(os.Truncate(log, 0), nil) }()
			return c.open(backend.Config{ReadOnly: true})
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := b.copied(t)
			db := open(c, filepath.Join(c.path, "000002.vlog"))
			_, err := db.Get(t.Context(), key(0))
			c.is(err, backend.ErrCorrupt)
			_ = db.Close() // it may report the damage too
		})
	}
}

func TestADamagedTableEndsCommitsWithAnErrorAndNoHang(t *testing.T) {
	effort.Slow(t)
	onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
		b.is(b.put(db, 0, 1000, 100), nil)
		b.is(db.Close(), nil)
		db = b.open(backend.Config{})
		table, err := os.OpenFile(b.newest("*.sst"), os.O_WRONLY, 0)
		b.is(err, nil)
		_, err = table.WriteAt(make([]byte, 8<<10), 50_000)
		b.is(err, nil)
		b.is(table.Close(), nil)
		for round := 0; err == nil && round < 1000; round++ {
			err = b.put(db, 0, 9, 14_000)
		}
		b.is(err, backend.ErrCorrupt)
		_ = db.Close() // it may report the damage too
	})
}
