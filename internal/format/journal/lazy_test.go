package journal_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// replay opens a journal, and returns its payloads and the epoch of the last.
func replay(folder disk.Folder, r journal.Replay) (j journal.Lazy, payloads []string, last uint64, err error) {
	last = r.Epoch
	r.Frame = func(epoch uint64, payload []byte) error {
		payloads, last = append(payloads, string(payload)), epoch
		return nil
	}
	opened, err := journal.OpenFiles(folder, r)
	if err != nil {
		return nil, nil, 0, err
	}
	return opened.(journal.Lazy), payloads, last, nil
}

// All payloads have one size and differ in few bytes, so a stale frame fits wherever a new one does.
func TestCrashAfterCrashLeavesAPrefixWithAllThatWasSynced(t *testing.T) {
	for seed := range uint64(1500) {
		machine, random := faults.NewMachine(seed), rand.New(rand.NewPCG(seed, 1))
		assert.Is(t, journal.CreateFiles(machine.Folder(), [16]byte{}, 2), nil)
		var written []string // what has been appended or replayed
		var failed []string  // what may follow it
		safe, count := 0, 0  // safe is how many of written must be found
		for range 6 {
			machine.Fail(1+random.IntN(40), faults.Modes[random.IntN(len(faults.Modes))])
			j, got, epoch, err := replay(machine.Folder(), journal.Replay{Epoch: 2})
			if err == nil {
				kept := got
				if n := len(got) - 1; n >= 0 && slices.Contains(failed, got[n]) {
					kept = got[:n]
				}
				if len(kept) < safe || len(kept) > len(written) || !slices.Equal(kept, written[:len(kept)]) {
					t.Fatalf("seed %d: replayed %q of %q, of which %d were safe", seed, got, written, safe)
				}
				written, failed, safe = got, nil, len(got)
			} else if !errors.Is(err, faults.ErrInjected) {
				t.Fatalf("seed %d: %v", seed, err)
			}
			for i := random.IntN(10); j != nil && i > 0; i-- {
				count++
				payload, kind := fmt.Sprintf("%03d%s", count, strings.Repeat(".", 60)), random.IntN(12)
				switch {
				case kind == 0 && epoch == 2:
					if err = j.Rotate(t.Context()); err == nil {
						epoch++
					}
				case kind <= 1:
					err = j.Sync()
				case kind == 2:
					err = j.Append(t.Context(), []byte(payload))
				default:
					err = j.AppendUnsynced([]byte(payload))
				}
				if kind >= 2 && err == nil {
					written = append(written, payload)
				} else if kind >= 2 {
					failed = append(failed, payload)
				}
				if kind <= 2 && err == nil {
					safe = len(written)
				}
			}
			machine.Heal()
			if random.IntN(4) > 0 {
				assert.Is(t, machine.CutPower(), nil)
			}
		}
	}
}

func TestOnlyTheLossOfASyncedFrameIsDamage(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, journal.Names[0])
	assert.Is(t, journal.CreateFiles(disk.Dir(dir), [16]byte{}, 2), nil)
	j, _, _, err := replay(disk.Dir(dir), journal.Replay{Epoch: 2})
	assert.Is(t, err, nil)
	add := func(payload string) error { return j.AppendUnsynced([]byte(payload)) }
	assert.Is(t, errors.Join(add("one"), add("two"), j.Sync(), add("three"), add("four"), add("five")), nil)
	killed := assert.Must(os.ReadFile(path))(t)
	assert.Is(t, j.Close(false), nil)
	closed := assert.Must(os.ReadFile(path))(t)

	for _, c := range []struct {
		file     []byte
		lost     string
		salvaged string
		want     error
	}{
		{killed, "nothing", "one two three four five", nil},
		{killed, "one", "two three four five", backend.ErrCorrupt},
		{killed, "two", "one three four five", backend.ErrCorrupt},
		{killed, "three", "one two", nil},
		{killed, "four", "one two three", nil},
		{closed, "three", "one two four five", backend.ErrCorrupt},
		{closed, "five", "one two three four", backend.ErrCorrupt},
	} {
		assert.Is(t, os.WriteFile(path, bytes.Replace(c.file, []byte(c.lost), make([]byte, len(c.lost)), 1), 0o600), nil)
		var damage error
		j, got, _, err := replay(disk.Dir(dir), journal.Replay{Epoch: 2, ReadOnly: true, Damage: func(err error) { damage = err }})
		assert.Is(t, errors.Join(err, j.Close(false)), nil)
		assert.Is(t, damage, c.want)
		assert.Equal(t, strings.Join(got, " "), c.salvaged)
	}
}

func TestAFailedSyncOfAGrowingFileBreaksAJournalWithUnsyncedFrames(t *testing.T) {
	machine := faults.NewMachine(1)
	assert.Is(t, journal.CreateFiles(machine.Folder(), [16]byte{}, 2), nil)
	j, _, _, err := replay(machine.Folder(), journal.Replay{Epoch: 2})
	assert.Is(t, err, nil)
	assert.Is(t, j.AppendUnsynced([]byte("one")), nil)
	machine.Fail(2, faults.Passing) // the zeros are written, and their sync fails
	assert.Is(t, j.AppendUnsynced(make([]byte, 5000)), journal.ErrBroken)
	assert.Is(t, j.Sync(), journal.ErrBroken)
	assert.Is(t, j.Close(false), journal.ErrBroken)
}

func TestAnEpochThatLostItsFirstWriteIsBegunAgainWithoutTheRest(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, journal.Names[1])
	assert.Is(t, journal.CreateFiles(disk.Dir(dir), [16]byte{}, 2), nil)
	// crash opens the journal, begins the next epoch, and returns its file as a kill leaves it.
	crash := func(payloads ...string) []byte {
		j, got, _, err := replay(disk.Dir(dir), journal.Replay{Epoch: 2})
		assert.Is(t, errors.Join(err, j.Rotate(t.Context())), nil)
		assert.Equal(t, len(got), 0)
		for _, payload := range payloads {
			assert.Is(t, j.AppendUnsynced([]byte(payload)), nil)
		}
		defer func() { assert.Is(t, j.Close(false), nil) }()
		return assert.Must(os.ReadFile(path))(t)
	}
	assert.Is(t, os.WriteFile(path, bytes.Replace(crash("torn", "stale"), []byte("torn"), []byte("to\x00\x00"), 1), 0o600), nil)
	assert.Is(t, os.WriteFile(path, crash("anew"), 0o600), nil)
	j, got, _, err := replay(disk.Dir(dir), journal.Replay{Epoch: 2})
	assert.Is(t, errors.Join(err, j.Close(false)), nil)
	assert.Equal(t, strings.Join(got, " "), "anew")
}

func TestNoFrameComesToFollowOneWhoseWriteFailed(t *testing.T) {
	for seed := range uint64(20) {
		machine := faults.NewMachine(seed)
		assert.Is(t, journal.CreateFiles(machine.Folder(), [16]byte{}, 2), nil)
		j, _, _, err := replay(machine.Folder(), journal.Replay{Epoch: 2})
		assert.Is(t, err, nil)
		machine.Fail(1, faults.TookEffect)
		assert.Is(t, j.AppendUnsynced([]byte("bad")), faults.ErrInjected)
		assert.Is(t, errors.Join(j.AppendUnsynced([]byte("one")), j.AppendUnsynced([]byte("two")), machine.CutPower()), nil)
		_, got, _, err := replay(machine.Folder(), journal.Replay{Epoch: 2})
		assert.Is(t, err, nil)
		assert.Equal(t, slices.Contains([]string{"one", "one two"}, strings.Join(got, " ")), true)
	}
}
