package main

// The experiment on the continuous archive.

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/ringshard/ringshard/store"
)

func (b *bench) archive(ctx context.Context) error {
	for _, engine := range b.Engines {
		if err := errors.Join(b.shipping(ctx, engine), b.restoring(ctx, engine)); err != nil {
			return err
		}
	}
	return nil
}

// archiving returns an opener of a store that ships to a folder, or to none if that is "".
func (b *bench) archiving(engine, folder string) opener {
	return func(ctx context.Context, d *dataset) (subject, error) {
		path, o := b.newPath(), store.Options{Buckets: b.Buckets, Ordered: b.Ordered, Archive: folder, Retain: time.Minute}
		s, err := openRingshard(ctx, engine, path, b.location(engine, path), o, d)
		if folder == "" {
			s.name, s.engine = s.name+", no archive", ""
		}
		return s, err
	}
}

// shipping measures what an archive costs writers, and how far it lags behind them.
func (b *bench) shipping(ctx context.Context, engine string) (err error) {
	folder := b.newPath()
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	var all subjects
	defer all.finish(ctx, &err)
	for _, open := range []opener{b.archiving(engine, folder), b.archiving(engine, "")} {
		if err := all.fill(ctx, b.data, open); err != nil {
			return err
		}
	}
	archived := all[0].store()
	if err := archived.SyncArchive(ctx); err != nil {
		return err
	}
	// A load has to span several segments.
	length := 8 * b.Time
	err = b.rounds(ctx, figure{"PutArchived", fmt.Sprintf("Durable Put with a folder archive, %d writers", b.Writers), "ops/s"}, all, func(s subject) (float64, error) {
		rate, err := s.throughput(ctx, b.Writers, 0, length)
		return rate, errors.Join(err, archived.SyncArchive(ctx))
	})
	if err != nil {
		return err
	}
	return b.rounds(ctx, figure{"ArchiveAge", "Age of the newest archived write under full load, p99", "ms"}, all[:1], func(s subject) (float64, error) {
		var ages []float64
		var unread error
		err := watching(b.Time/20, func() {
			// Under full load the newest archived write is as old as the oldest that waits.
			stats, err := archived.Stats(ctx)
			if unread = errors.Join(unread, err); err == nil && stats.Archive.Backlog > 0 {
				ages = append(ages, stats.Archive.Lag.Seconds()*1000)
			}
		}, func() error {
			_, err := s.throughput(ctx, b.Writers, 0, length)
			return err
		})
		if len(ages) == 0 {
			return 0, errors.Join(err, unread, errors.New("no write was seen to wait for the archive: raise -time"))
		}
		slices.Sort(ages)
		return ages[len(ages)*99/100], errors.Join(err, unread)
	})
}

// watching calls look now and then while work runs, and once after it.
func watching(every time.Duration, look func(), work func() error) error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	for {
		select {
		case err := <-done:
			look()
			return err
		case <-time.After(every):
			look()
		}
	}
}

// restoring compares RestoreArchive with Restore.
func (b *bench) restoring(ctx context.Context, engine string) (err error) {
	folder, backup := b.newPath(), b.newPath()
	defer func() { err = errors.Join(err, os.RemoveAll(folder), os.RemoveAll(backup)) }()
	source, err := b.baseAndBackup(ctx, engine, folder, backup)
	if err != nil {
		return err
	}
	o := &store.Options{Engine: engine}
	if engine == "postgres" {
		o.Engine = ""
	}
	fromArchive := func(to string) error { return store.RestoreArchive(ctx, to, folder, time.Time{}, o) }
	fromBackup := func(to string) error {
		file, err := os.Open(backup)
		if err != nil {
			return err
		}
		return errors.Join(store.Restore(ctx, to, file, o), file.Close())
	}
	measure := func(f figure, name string, ours bool, restore func(string) error) (err error) {
		path := b.newPath()
		value, err := timed(func() error { return restore(b.location(engine, path)) })
		if err != nil {
			return err
		}
		restored, err := openRingshard(ctx, engine, path, b.location(engine, path), store.Options{MustExist: true}, b.data)
		if err != nil {
			return err
		}
		(&subjects{restored}).finish(ctx, &err)
		b.results.add(f, name, ours, value)
		return err
	}
	took := figure{"RestoreArchive", "Restore from an archive", "s"}
	for range b.Runs {
		if err := errors.Join(measure(took, source, true, fromArchive), measure(took, source+", from a backup", false, fromBackup)); err != nil {
			return err
		}
	}
	return nil
}

// baseAndBackup writes the same data to an archive's first base and to a backup. It returns the subject's name.
func (b *bench) baseAndBackup(ctx context.Context, engine, folder, backup string) (name string, err error) {
	var all subjects
	defer all.finish(ctx, &err)
	if err := all.fill(ctx, b.data, b.archiving(engine, "")); err != nil {
		return "", err
	}
	path, location := all[0].path, b.location(engine, all[0].path)
	if err := all[0].close(); err != nil {
		return "", err
	}
	s, err := openRingshard(ctx, engine, path, location, store.Options{Archive: folder}, b.data)
	if err != nil {
		return "", err
	}
	all[0] = s
	if err := s.store().SyncArchive(ctx); err != nil {
		return "", err
	}
	file, err := os.Create(backup)
	if err != nil {
		return "", err
	}
	return all[0].name, errors.Join(all[0].store().Backup(ctx, file), file.Close())
}
