package manifest

import (
	"bytes"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

// Each input gets a right checksum, so that it reaches the checks behind that.
func FuzzAManifestThatIsAcceptedRoutesEveryLabel(f *testing.F) {
	const seed = `{"shape":{"buckets":2,"window":1,"first":1,"tokens":4,"base":1},"state":"ready","next":1,
		"buckets":[{"serial":0},{"serial":1,"id":1},{"serial":2,"id":2}],"layout":{"rule":"window","buckets":[0,1]},
		"move":{"to":{"rule":"modulo","buckets":[0,1]},"end":9,"sources":[1],
		"undone":{"to":{"rule":"table","buckets":[0,1,2],"table":"AAAAAQACAAA=","weights":[2,1,1]},"end":9,"cursors":{"1":"AAAAAAAAAAM="}}}}`
	assert.Must(Decode(slices.Concat(header(Format, []byte(seed)), []byte("\n"+seed))))(f)
	f.Add([]byte(seed))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, _ = Decode(body) // must not panic
		m, err := Decode(slices.Concat(header(Format, body), []byte("\n"), body))
		if err != nil {
			assert.Is(t, err, backend.ErrCorrupt)
			return
		}
		routing := m.Routing(map[int][]byte{1: record.Key(2, nil)})
		for label := range shard.Label(20) {
			for _, serial := range append(routing.Holders(label), routing.Bucket(record.Key(label, nil))) {
				assert.Equal(t, m.Bucket(serial) != nil, true)
			}
		}
		once := assert.Must(m.Encode())(t)
		assert.Equal(t, bytes.Equal(assert.Must(assert.Must(Decode(once))(t).Encode())(t), once), true)
	})
}
