package failover_test

import (
	"errors"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/store"
)

// A harmedHome is a store's URL, and ways to damage its home there.
type harmedHome struct {
	url                                    string
	dropManifest, dropJournal, flipJournal func() error
}

func TestAHomeOnAServerIsVerifiedRepairedAndSalvaged(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) harmedHome{
		"postgres": func(t *testing.T) harmedHome {
			server := servertest.StartPostgres(t)
			run := func(sql string) func() error { return func() error { return server.Exec(ctx, sql) } }
			return harmedHome{server.URL(""), run("DELETE FROM ringshard_home WHERE key = 'manifest'"),
				run("DELETE FROM ringshard_home WHERE key >= 'j' AND key < 'k'"), run("UPDATE ringshard_home SET value = value || 'x' WHERE key >= 'j' AND key < 'k'")}
		},
		"etcd": func(t *testing.T) harmedHome {
			cluster := servertest.StartEtcd(t, 1, nil)
			const data = "/s/@home/d/"
			return harmedHome{cluster.URL("s"), func() error { return errorOf(cluster.Client.Delete(ctx, data+"manifest")) },
				nil, func() error { return errorOf(cluster.Client.Put(ctx, data+"jz", "garbage")) }}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			at := start(t)
			s := filled(t, at.url)
			is(t, errors.Join(errorOf(s.Spread(ctx, nil)), s.Checkpoint(ctx)), nil)
			for _, harm := range []func() error{at.dropManifest, at.dropJournal, at.flipJournal} {
				if harm != nil {
					is(t, harm(), nil)
					is(t, errorOf(s.Verify(ctx)), store.ErrCorrupt)
					assert.Equal(t, len(assert.Must(s.Repair(ctx))(t).Problems), 1)
					is(t, errorOf(s.Verify(ctx)), nil)
				}
			}
			is(t, s.Close(), nil)
			is(t, errors.Join(open(t, at.url, nil).Close(), at.dropManifest()), nil)
			to := t.TempDir()
			assert.Equal(t, len(assert.Must(store.Salvage(ctx, at.url, to, nil))(t).Problems), 1)
			sound(t, open(t, to, &store.Options{Buckets: 3, Window: 1, Tokens: 64, Engine: name}), [storetest.Writers]int{})
		})
	}
}
