package store

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/shard"
)

// Salvage copies all that is readable in the store at from, which need not open,
// into a new store at to. It does not change the old store. The report counts the
// new one and lists what was lost or may be, and says if record IDs may be given out
// again; loss is not an error.
//
// The options describe the new store, as for [Restore]. Salvage looks for buckets in
// from and the folders below it, where the manifest says, and in the options'
// Locations and Servers. If the manifest is an older copy and later buckets seem to be
// elsewhere, it refuses until one of those options is set. If the manifest is lost,
// the separator must be given again. Where a bucket is an older copy, or part of the
// journal is lost, keys can come back with older values.
func Salvage(ctx context.Context, from, to string, options *Options) (report VerifyReport, err error) {
	defer func() { err = failed("salvage", from, err) }()
	old, err := newOpener(from, options)
	if err != nil {
		return report, err
	}
	fresh, err := newOpener(to, options)
	if err != nil {
		return report, failed("write", to, err)
	}
	defer old.Log.Flush()
	defer fresh.Log.Flush()
	old.ReadOnly = true
	if err := old.ClaimOrLost(ctx); err != nil {
		return report, err
	}
	fresh.MadeFrom = old.Owner
	defer func() { err = old.Release(err) }()
	salvager, err := integrity.OpenSalvager(ctx, integrity.SalvageConfig{
		Config: old.Config, Found: report.add,
		Refuse: func(m *manifest.Manifest) error { return old.accept(m, m.Shape.Records) },
	})
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, salvager.Close()) }()
	var salvaged manifest.ID
	if old.Places.Home() != fresh.Places.Home() {
		salvaged = salvager.Manifest().Shape.ID
	}
	_, err = fresh.fill(ctx, salvaged, backup.Header(salvager.Manifest()), func(visit func(backend.Op) error) (shard.Label, error) {
		return salvager.Each(ctx, visit)
	}, &report)
	return report, failed("write", to, err)
}
