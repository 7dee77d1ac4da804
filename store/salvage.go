package store

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/shard"
)

// Salvage copies all that is readable in the store at from, which need not open,
// into a new store at to. It does not change the old store. The report counts the
// new one and lists what was lost; loss is not an error.
//
// The options describe the new store, as for [Restore]. If the manifest is lost,
// Salvage looks for buckets in from and in the options' Locations, and the
// separator must be given again. Where a bucket is an older copy, or part of the
// journal is lost, keys can come back with older values.
func Salvage(ctx context.Context, from, to string, options *Options) (report VerifyReport, err error) {
	defer func() { err = failed("salvage", from, err) }()
	old, err := newOpener(from, options)
	if err != nil {
		return report, err
	}
	old.options.ReadOnly, old.ReadOnly = true, true
	if err := old.claim(ctx, false); err != nil {
		return report, err
	}
	defer func() { err = old.release(err) }()
	lost := func(err error) {
		report.add(integrity.Finding{Kind: integrity.Unreadable, Bucket: -1, Location: old.Places.Home(), Detail: err.Error()})
	}
	m, err := old.manifest(ctx)
	if errors.Is(err, ErrCorrupt) {
		lost(err)
	} else if err != nil {
		return report, err
	} else if m.State != manifest.Ready {
		return report, old.accept(m, m.Shape.Records)
	}
	salvager, err := integrity.OpenSalvager(ctx, old.Config, m, old.options.Locations, report.add)
	if err != nil {
		return report, err
	}
	defer func() { err = errors.Join(err, salvager.Close()) }()

	m = salvager.Manifest()
	fresh, err := newOpener(to, options)
	if err != nil {
		return report, err
	}
	_, err = fresh.fill(ctx, backup.Header(m), func(visit func(backend.Op) error) (shard.Label, error) {
		if err := salvager.Each(ctx, visit); err != nil {
			return 0, err
		}
		var failure error
		log, err := old.Home.OpenJournal(ctx, journal.Replay{
			Store: m.Shape.ID, Epoch: m.Epoch, ReadOnly: true, Damage: lost,
			Frame: func(_ uint64, payload []byte) error {
				ops, err := record.ParseOps(payload)
				for i := 0; i < len(ops) && failure == nil; i++ {
					failure = visit(ops[i])
				}
				return err
			},
		})
		if err != nil {
			return 0, err
		}
		return m.Next, errors.Join(failure, log.Close(false))
	}, &report)
	return report, failed("write", to, err)
}
