package backupfile_test

import (
	"bytes"
	"errors"
	"strings"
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
		} else if bytes.HasPrefix(data, whole.Bytes()[:19]) {
			assert.Is(t, err, backend.ErrCorrupt)
		} else {
			assert.Says(t, err, "backup")
		}
	})
}

func TestOnlyWhatWasABackupIsCalledDamaged(t *testing.T) {
	for text, damaged := range map[string]bool{
		"id,name\n1,Ada Lovelace\n2,Bo\n": false, "x": false, "ringshard backup data data.backup\n": false,
		"ringshard backup 9\nh\x00": false, "ringshard backup 10\nh\x00": false,
		"": true, "ringshard ba": true, "ringsHard backup 1\nh\x00": true, "ringshard backup 1\r\nh\x00": true,
	} {
		_, err := backupfile.NewReader(strings.NewReader(text))
		if assert.Says(t, err, "backup"); errors.Is(err, backend.ErrCorrupt) != damaged {
			t.Errorf("%q: %v", text, err)
		}
	}
}
