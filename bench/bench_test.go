package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestASmallRunWritesEveryResultAndCleansUp(t *testing.T) {
	log.SetOutput(io.Discard)
	dir, out := t.TempDir(), t.TempDir()
	c := assert.Must(parse([]string{"-keys=1000", "-runs=1", "-time=20ms", "-writers=4", "-ycsb=A", "-strategy=fresh", "-dir", dir, "-out", out}))(t)
	var table bytes.Buffer
	assert.Is(t, run(t.Context(), c, &table), nil)
	assert.Equal(t, len(assert.Must(os.ReadDir(dir))(t)), 0)

	read := func(name string) []byte { return assert.Must(os.ReadFile(filepath.Join(out, name)))(t) }
	var r results
	assert.Is(t, json.Unmarshal(read("results.json"), &r), nil)
	for _, s := range r.Series {
		assert.Equal(t, s.Values[0] > 0 && strings.Contains(table.String(), s.Title), true)
	}
	assert.Equal(t, bytes.Count(read("benchstat.txt"), []byte("\nBenchmark")), len(r.Series))
	assert.Equal(t, len(r.Stages[2].Bytes), 12)
	for _, name := range []string{"buckets.svg", "timeline.svg"} {
		assert.Is(t, xml.Unmarshal(read(name), &struct{}{}), nil)
		assert.Equal(t, bytes.Contains(read(name), []byte("expand to 12")), true)
	}
}

func TestTheCheckFindsLostAndStaleValues(t *testing.T) {
	l := newLedger(newDataset(10, 32, false))
	holding := func(n int) error {
		return l.check(func(visit func(key, value []byte) error) (err error) {
			for i := 0; i < n && err == nil; i++ {
				err = visit(l.key(nil, i), l.value(nil, i, 0))
			}
			return err
		})
	}
	assert.Is(t, holding(10), nil)
	assert.Says(t, holding(9), "9 keys of 10")
	version, alone := l.begin(3)
	l.end(3, version, alone)
	assert.Says(t, holding(10), "stale")
}
