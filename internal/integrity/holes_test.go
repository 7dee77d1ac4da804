package integrity

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

const keysPerPage = 20

// pages are sorted keys, some pages of which cannot be read. A search for a key reads the page before it too.
type pages struct {
	keys  [][]byte
	bad   func(page int) bool
	cause func(page int) error
	got   map[string]int
	reads int
}

func (p *pages) read(rest *backend.Range, visit func([]byte)) (broken, err error) {
	p.reads++
	i, _ := slices.BinarySearchFunc(p.keys, rest.Start, bytes.Compare)
	step := 1
	if rest.Reverse {
		if i, step = len(p.keys)-1, -1; rest.End != nil {
			i, _ = slices.BinarySearchFunc(p.keys, rest.End, bytes.Compare)
			i--
		}
	}
	if before := i - step; before >= 0 && before < len(p.keys) && p.bad(before/keysPerPage) {
		return p.cause(before / keysPerPage), nil
	}
	for ; i >= 0 && i < len(p.keys); i += step {
		if p.bad(i / keysPerPage) {
			return p.cause(i / keysPerPage), nil
		}
		if !rest.Contains(p.keys[i]) {
			break
		}
		p.got[string(p.keys[i])]++
		visit(p.keys[i])
		*rest = rest.After(p.keys[i])
	}
	return nil, nil
}

func TestEveryKeyOutsideTheHolesIsReadOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	named := func(page int) error { return fmt.Errorf("page %d is bad", page) }
	same := func(int) error { return errors.New("a page is bad") }
	for name, key := range map[string]func(i int) []byte{
		"decimal keys": func(i int) []byte { return record.Key(7, fmt.Appendf(nil, "customers/europe/%09d/name", 7*i)) },
		"random keys":  func(int) []byte { return record.Key(0, fmt.Appendf(nil, "%016x", random.Uint64())) },
		"hashed keys":  func(i int) []byte { return record.Key(shard.Label(random.IntN(64)), fmt.Append(nil, i)) },
		"records":      func(i int) []byte { return record.Key(shard.Label(5_000_000+8*i), nil) },
	} {
		var keys [][]byte
		for i := range 60 * keysPerPage {
			keys = append(keys, key(i))
		}
		slices.SortFunc(keys, bytes.Compare)
		for pattern, c := range map[string]struct {
			bad   func(page int) bool
			cause func(page int) error
			holes int
		}{
			"every other page":      {func(page int) bool { return page%2 == 1 }, named, 30},
			"all but one page":      {func(page int) bool { return page != 41 }, named, 2},
			"errors that are alike": {func(page int) bool { return page%4 == 1 }, same, 15},
		} {
			t.Run(name+", "+pattern, func(t *testing.T) {
				p := &pages{keys: keys, bad: c.bad, cause: c.cause, got: map[string]int{}}
				holes := assert.Must(readAround(t.Context(), p.read, maxIdleCuts))(t)
				for i, key := range keys {
					if times := p.got[string(key)]; times > 1 || (times == 0) != c.bad(i/keysPerPage) {
						t.Fatalf("key %d was read %d times", i, times)
					}
				}
				assert.Equal(t, len(holes), c.holes)
				if p.reads > 50_000 {
					t.Errorf("60 pages took %d reads", p.reads)
				}
			})
		}
	}
}

func TestASearchEndsThoughNoTwoErrorsAreAlike(t *testing.T) {
	reads := 0
	holes := assert.Must(readAround(t.Context(), func(*backend.Range, func([]byte)) (broken, err error) {
		reads++
		return fmt.Errorf("failure %d", reads), nil
	}, 1000))(t)
	assert.Equal(t, len(holes), 1)
}
