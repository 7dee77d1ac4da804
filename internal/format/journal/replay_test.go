package journal_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// The input overwrites part of one file of a journal with two live epochs, and may cut it there.
func FuzzAReplayGivesWhatWasWrittenOrAnError(f *testing.F) {
	id, dir, written := [16]byte{1}, f.TempDir(), []string{"one", "two", "three", "four"}
	assert.Is(f, journal.CreateFiles(disk.Dir(dir), id, 2), nil)
	j := assert.Must(journal.OpenFiles(disk.Dir(dir), journal.Replay{Store: id, Epoch: 2}))(f)
	add := func(i int) error { return j.Append(f.Context(), []byte(written[i])) }
	assert.Is(f, errors.Join(add(0), add(1), j.Rotate(f.Context()), add(2), add(3), j.Close(false)), nil)
	var files [2][]byte
	for i, name := range journal.Names {
		files[i] = assert.Must(os.ReadFile(filepath.Join(dir, name)))(f)
	}
	f.Add(uint8(0), uint16(0), []byte{}, false)
	f.Add(uint8(0), uint16(68), []byte{0xff, 0xff}, false)
	f.Add(uint8(1), uint16(48), files[0][48:140], false)
	f.Add(uint8(1), uint16(100), []byte{}, true)
	f.Fuzz(func(t *testing.T, which uint8, offset uint16, patch []byte, cut bool) {
		dir := t.TempDir()
		for i, name := range journal.Names {
			data := slices.Clone(files[i])
			if at := int(offset) % 512; i == int(which%2) {
				if n := copy(data[at:], patch); cut {
					data = data[:at+n]
				}
			}
			assert.Is(t, os.WriteFile(filepath.Join(dir, name), data, 0o600), nil)
		}
		for _, damage := range []func(error){nil, func(error) {}} {
			var got []string
			j, err := journal.OpenFiles(disk.Dir(dir), journal.Replay{Store: id, Epoch: 2, ReadOnly: true, Damage: damage, Frame: func(_ uint64, payload []byte) error {
				assert.Equal(t, slices.Contains(written, string(payload)), true)
				got = append(got, string(payload))
				return nil
			}})
			if err != nil {
				assert.Is(t, err, backend.ErrCorrupt)
				continue
			}
			assert.Is(t, j.Close(false), nil)
			// Only a patch that also wipes every later header, the seal too, looks like a torn tail.
			if damage == nil && (!slices.Equal(got, written[:len(got)]) || (len(got) < len(written) && len(patch) < 2)) {
				t.Fatalf("the replay gave %q without an error", got)
			}
		}
	})
}
