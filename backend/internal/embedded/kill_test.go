package embedded_test

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

const churnKeys = 12

// churnOps is a commit that deletes some keys, and sets the rest to values that start
// with its round. They are large enough that room is reclaimed every few commits.
func churnOps(round uint64) (ops []backend.Op) {
	for i := range uint64(churnKeys) {
		op := backend.Op{Key: key(int(i))}
		if i == 0 || (i+round)%3 != 0 {
			op.Value = make([]byte, 10_000)
			binary.BigEndian.PutUint64(op.Value, round)
		}
		ops = append(ops, op)
	}
	large := make([]byte, 1<<20)
	binary.BigEndian.PutUint64(large, round)
	return append(ops, backend.Op{Key: key(churnKeys), Value: large})
}

// churn commits for ever, and prints each round that was acknowledged.
func churn(b *bucket, round uint64) {
	db := b.open(backend.Config{})
	for ; ; round++ {
		ops := churnOps(round)
		b.is(db.Apply(b.Context(), ops[:churnKeys]), nil)
		b.is(db.Apply(b.Context(), ops[churnKeys:]), nil)
		b.is(checkFiles(b.Context(), db), nil)
		fmt.Println(round)
	}
}

func TestAKillDuringUpkeepIsNotTakenForDamage(t *testing.T) {
	const pathVariable, roundVariable = "RINGSHARD_TEST_CHURN", "RINGSHARD_TEST_ROUND"
	kills := effort.Pick(1, 3, 40)
	onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
		b.is(db.Close(), nil)
		var round uint64
		if _, err := fmt.Sscan(os.Getenv(roundVariable), &round); err == nil {
			b.path = os.Getenv(pathVariable)
			churn(b, round)
		}
		for range kills {
			child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+b.Name()+"$")
			child.Env = append(os.Environ(), pathVariable+"="+b.path, fmt.Sprint(roundVariable, "=", round+1), "TMPDIR="+b.TempDir())
			out, err := child.StdoutPipe()
			b.is(err, nil)
			b.is(child.Start(), nil)
			for lines, left := bufio.NewScanner(out), 1+rand.N(12); lines.Scan(); left-- {
				if _, err := fmt.Sscan(lines.Text(), &round); err != nil {
					b.Errorf("the writer says %s", lines.Text())
				}
				if left == 1 {
					time.Sleep(rand.N(20 * time.Millisecond))
					_ = child.Process.Kill() // it may have failed already
				}
			}
			_ = child.Wait() // it was killed
			db = b.open(backend.Config{ReadOnly: true})
			for _, i := range []int{0, churnKeys} {
				value, err := db.Get(b.Context(), key(i))
				if b.is(err, nil); binary.BigEndian.Uint64(value) < round {
					b.Fatalf("key %d is from round %d, after round %d", i, binary.BigEndian.Uint64(value), round)
				}
			}
			b.is(db.Close(), nil)
		}
	})
}
