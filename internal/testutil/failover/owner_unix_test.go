//go:build unix

package failover_test

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/store"
)

func TestAStandbyTakesOver(t *testing.T) {
	t.Setenv("PGPASSWORD", servertest.Password) // the owners are told only the home
	first, second, etcd := servertest.StartPostgres(t), servertest.StartPostgres(t), servertest.StartEtcd(t, 1, nil)
	t.Run("home", func(t *testing.T) {
		for name, places := range map[string][]string{
			"postgres": {first.URL("store=alone")},
			"etcd":     {etcd.URL("mixed"), first.URL(""), second.URL(""), etcd.URL("mixed")},
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				takeOver(t, places[0], places[1:])
			})
		}
	})
}

func takeOver(t *testing.T, home string, buckets []string) {
	is(t, filled(t, home, buckets...).Close(), nil)
	var acknowledged [storetest.Writers]int
	note := func(h storetest.Heard) {
		for writer, n := range h.Acknowledged {
			acknowledged[writer] = max(acknowledged[writer], n)
		}
		if all := strings.Join(h.Failures, "\n"); strings.Contains(all, servertest.Password) || strings.Contains(all, "damaged") {
			t.Fatal(all)
		}
	}
	killed := storetest.StartOwner(t, home)
	killed.Await(t, storetest.Busy)
	is(t, errorOf(store.Open(ctx, home, nil)), store.ErrLocked)
	paused := storetest.StartOwner(t, home)
	killed.Await(t, func(h storetest.Heard) bool { return h.Writes > 100 })
	note(killed.Kill())

	paused.Await(t, func(h storetest.Heard) bool { return storetest.Busy(h) && h.Writes > 100 })
	is(t, paused.Process.Signal(syscall.SIGSTOP), nil)
	s := open(t, home, &store.Options{Standby: true})
	tookOver := time.Now()
	note(paused.Heard())
	sound(t, s, acknowledged)
	l := startLoad(t, s, true)
	l.progresses(t, 3)

	// The former owner wakes in the middle of its writes and its move.
	is(t, paused.Process.Signal(syscall.SIGCONT), nil)
	paused.Await(t, func(h storetest.Heard) bool { return h.Deposed && len(h.Failures) > 4*storetest.Writers })
	l.progresses(t, 3)
	l.stop()
	heard := paused.Kill()
	if heard.LastRead.After(tookOver) {
		t.Fatalf("the former owner answered a read %v after the takeover", heard.LastRead.Sub(tookOver))
	}
	acknowledged = l.acknowledged
	note(heard)
	is(t, s.Close(), nil)
	sound(t, open(t, home, nil), acknowledged)
}
