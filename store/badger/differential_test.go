package badger_test

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store/badger"
)

func TestRandomProgramsSeeWhatTheyWouldInBadger(t *testing.T) {
	for seed := range uint64(effort.Pick(2, 4, 60)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			options, detects := small(t.TempDir()), seed%8 != 3
			if seed%4 == 1 {
				options = options.WithInMemory(true).WithDir("").WithValueDir("")
			}
			options = options.WithDetectConflicts(detects).WithSyncWrites(seed%8 == 2)
			db := open(t, options)
			want := newProgram(seed, theirs(openReal(t, smallReal(t.TempDir()).WithDetectConflicts(detects))))
			got, conflicts := newProgram(seed, ours(db)), 0
			defer want.endAll()
			for step := range effort.Pick(1200, 2500, 8000) {
				seen, expected := got.step(), want.step()
				if seen != expected {
					t.Fatalf("step %d:\n got %s\nwant %s", step, seen, expected)
				}
				conflicts += strings.Count(seen, badger.ErrConflict.Error())
				switch step % 1000 {
				case 300: // with transactions and iterators open
					assert.Must(db.Store().Resize(t.Context(), 3+step/1000%2, nil))(t)
				case 600:
					ok(t, db.Store().Checkpoint(t.Context()))
				case 900:
					if !options.InMemory {
						want.endAll()
						ok(t, db.Close())
						db = open(t, options)
						got.library, got.open, got.ids, want.ids = ours(db), [4]*session{}, nil, nil
					}
				}
			}
			assert.Equal(t, got.dump(), want.dump())
			assert.Equal(t, conflicts > 0, detects)
			ok(t, db.VerifyChecksum())
		})
	}
}

// runSteps runs a program beside moves, and prints the number of each step that it has finished.
func runSteps(args []string) error {
	db, err := badger.Open(small(args[0]))
	if err != nil {
		return err
	}
	go func() {
		for n := 0; ; n++ {
			if _, err := db.Store().Resize(context.Background(), 3+n%2, nil); err != nil {
				panic(err)
			}
		}
	}()
	seed, err := strconv.ParseUint(args[1], 10, 64)
	for p, step := newProgram(seed, ours(db)), 1; err == nil; step++ {
		p.step()
		_, err = fmt.Println(step)
	}
	return err
}

func TestAKillLeavesWhatBadgerHasAfterTheSameCommits(t *testing.T) {
	for seed := range uint64(effort.Pick(1, 2, 30)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			finished := assert.Must(strconv.Atoi(killAt(t, fmt.Sprint(400+100*seed), "steps", dir, fmt.Sprint(seed))))(t)
			want := newProgram(seed, theirs(openReal(t, smallReal(t.TempDir()))))
			defer want.endAll()
			for range finished {
				want.step()
			}
			db := open(t, small(dir))
			if ours(db).dump() != want.dump() {
				want.step() // it may have been committed, and not reported
			}
			assert.Equal(t, ours(db).dump(), want.dump())
			assert.Equal(t, db.MaxVersion() >= want.begin(false).ReadTs(), true)
			ok(t, db.VerifyChecksum())
		})
	}
}
