package journal_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAReplayWithoutAManifestFindsTheLiveEpochs(t *testing.T) {
	id, dir := [16]byte{1}, t.TempDir()
	assert.Is(t, journal.CreateFiles(disk.Dir(dir), id, 2), nil)
	j := assert.Must(journal.OpenFiles(disk.Dir(dir), journal.Replay{Store: id, Epoch: 2}))(t)
	add := func(payload string) error { return j.Append(t.Context(), []byte(payload)) }
	even := filepath.Join(dir, journal.Names[0])
	assert.Is(t, errors.Join(add("two"), j.Rotate(t.Context())), nil)
	dead := assert.Must(os.ReadFile(even))(t)
	assert.Is(t, errors.Join(j.Rotate(t.Context()), add("four"), j.Rotate(t.Context()), add("five"), j.Close(false)), nil)
	headless := assert.Must(os.ReadFile(even))(t)
	clear(headless[:8])

	for want, file := range map[string][]byte{"five": dead, "four five": headless} {
		assert.Is(t, os.WriteFile(even, file, 0o600), nil)
		var got []string
		var damage error
		j := assert.Must(journal.OpenFiles(disk.Dir(dir), journal.Replay{
			Store: id, ReadOnly: true, Damage: func(err error) { damage = err },
			Frame: func(_ uint64, payload []byte) error { got = append(got, string(payload)); return nil },
		}))(t)
		assert.Is(t, j.Close(false), nil)
		assert.Equal(t, strings.Join(got, " "), want)
		assert.Says(t, damage, journal.Names[0])
	}
}
