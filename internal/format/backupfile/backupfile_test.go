package backupfile_test

import (
	"bytes"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func FuzzOnlyTheBackupAsWrittenIsAccepted(f *testing.F) {
	var whole bytes.Buffer
	w := assert.Must(backupfile.NewWriter(&whole, backupfile.Header{Buckets: 2, Tokens: 4}))(f)
	assert.Is(f, w.Add(record.Put(1, []byte("k"), []byte("v")), backend.Op{Key: record.Key(2, []byte("gone"))}), nil)
	assert.Is(f, w.End(9), nil)
	f.Add(whole.Bytes())
	f.Add(whole.Bytes()[:whole.Len()-1])
	f.Add([]byte("ringshard backup 1\nh\x03\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := backupfile.NewReader(bytes.NewReader(data))
		if err == nil {
			_, err = r.Each(func(backend.Op) error { return nil })
		}
		if bytes.Equal(data, whole.Bytes()) {
			assert.Is(t, err, nil)
		} else {
			assert.Is(t, err, backend.ErrCorrupt)
		}
	})
}
