package archive_test

import (
	"bytes"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/expect"
	"github.com/ringshard/ringshard/internal/record"
)

func FuzzOnlyTheBackupAsWrittenIsAccepted(f *testing.F) {
	var whole bytes.Buffer
	w := expect.Must(archive.NewWriter(&whole, archive.Header{Buckets: 2, Tokens: 4}))(f)
	expect.Is(f, w.Add(record.Put(1, []byte("k"), []byte("v")), backend.Op{Key: record.Key(2, []byte("gone"))}), nil)
	expect.Is(f, w.End(9), nil)
	f.Add(whole.Bytes())
	f.Add(whole.Bytes()[:whole.Len()-1])
	f.Add([]byte("ringshard backup 1\nh\x03\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := archive.NewReader(bytes.NewReader(data))
		if err == nil {
			_, err = r.Each(func(backend.Op) error { return nil })
		}
		if bytes.Equal(data, whole.Bytes()) {
			expect.Is(t, err, nil)
		} else {
			expect.Is(t, err, backend.ErrCorrupt)
		}
	})
}
