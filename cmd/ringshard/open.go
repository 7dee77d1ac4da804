package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// managed is what can be done to a store both here and through a service.
type managed interface {
	Stats(context.Context) (store.Stats, error)
	Plan(context.Context, rebalance.Move, *rebalance.Options) (rebalance.Plan, error)
	Rebalance(context.Context, rebalance.Move, *rebalance.Options) (rebalance.Report, error)
	Verify(context.Context) (store.VerifyReport, error)
	Backup(context.Context, io.Writer) error
	RenewArchive(context.Context) error
}

// eitherKind is what the two kinds of store have in common.
type eitherKind interface {
	managed
	Repair(context.Context) (store.VerifyReport, error)
	Close() error
}

// An opened store has keys or records.
type opened struct {
	eitherKind
	keys    *store.Store
	records *store.Records
}

type access bool

const reading, writing access = false, true

func isService(location string) bool {
	return locator.IsURL(location) && (locator.Engine(location) == "http" || locator.Engine(location) == "https")
}

func notService(locations ...string) error {
	for _, location := range locations {
		if isService(location) {
			return misuse("a service's admin handler cannot do this: give the store's own location")
		}
	}
	return nil
}

// notDatabase refuses the path of a database of package store/bbolt or store/badger, and says why.
func notDatabase(location, why string) error {
	folder, err := marker.Resolve(location)
	if err != nil || folder == location {
		return err
	}
	if _, err := marker.ResolveBadger(location); err == nil {
		return errDatabase(location, "badger", why)
	}
	return errDatabase(location, "bbolt", why)
}

func errDatabase(location, library, why string) error {
	return fmt.Errorf("%s is a database of package store/%s: %s", locator.Redact(location), library, why)
}

// library returns the name of the package whose database the store holds, or "". It
// goes by the keys, since a restored one has no marker.
func (s opened) library(ctx context.Context) string {
	if s.keys == nil {
		return ""
	}
	for key, prefix := range map[string]string{marker.FormatKey: marker.FormatPrefix, marker.BadgerFormatKey: marker.BadgerFormatPrefix} {
		if format, err := s.keys.Get(ctx, []byte(key)); err == nil && strings.HasPrefix(string(format), prefix) {
			return strings.TrimSpace(prefix)
		}
	}
	return ""
}

// options adds the flags that every verb has.
func (a *app) options(o store.Options) *store.Options {
	o.Memory, o.Servers, o.Partial = int64(a.memory), a.servers, a.partial
	return &o
}

func (a *app) open(ctx context.Context, location string, mode access) (s opened, err error) {
	if location, err = marker.Resolve(location); err != nil {
		return s, err
	}
	o := a.options(store.Options{MustExist: true, ReadOnly: mode == reading})
	s.keys, err = store.Open(ctx, location, o)
	if s.eitherKind = s.keys; errors.Is(err, store.ErrWrongKind) {
		s.records, err = store.OpenRecords(ctx, location, o)
		s.eitherKind = s.records
	}
	if mode == reading && errors.Is(err, disk.ErrUnclean) {
		return a.open(ctx, location, writing)
	}
	return s, err
}

// with opens an existing store for the time of use.
func (a *app) with(ctx context.Context, location string, mode access, use func(opened) error) error {
	if err := notService(location); err != nil {
		return err
	}
	s, err := a.open(ctx, location, mode)
	if err != nil {
		return err
	}
	return errors.Join(use(s), s.Close())
}

// withOrAdvise is with, for a verb that could reach a locked store through its service.
func (a *app) withOrAdvise(ctx context.Context, location string, mode access, use func(opened) error) error {
	err := a.with(ctx, location, mode, use)
	if errors.Is(err, store.ErrLocked) {
		return fmt.Errorf("%w, or give the URL of that service's admin handler as STORE", err)
	}
	return err
}

// data is like manage, for the verbs that read and write keys.
func (a *app) data(ctx context.Context, location string, mode access, use func(dataview.View) error) error {
	if !isService(location) {
		const why = "its records are encoded, so write to it through its program"
		if err := notDatabase(location, why); err != nil && mode == writing {
			return err
		}
		return a.withOrAdvise(ctx, location, mode, func(s opened) error {
			if mode == writing {
				if library := s.library(ctx); library != "" {
					return errDatabase(location, library, why)
				}
			}
			view, _ := dataview.Of(s.eitherKind) // both kinds have one
			return use(view)
		})
	}
	client, err := a.client(location)
	if err != nil {
		return err
	}
	view, err := client.Data(ctx)
	if errors.Is(err, adminwire.ErrDataOff) {
		return misuse("%w; or stop it, and give the store's own location", err)
	} else if err != nil {
		return err
	}
	return use(view)
}

// manage is like with, but also reaches the store in a service.
func (a *app) manage(ctx context.Context, location string, mode access, use func(managed) error) error {
	if !isService(location) {
		return a.withOrAdvise(ctx, location, mode, func(s opened) error { return use(s) })
	}
	client, err := a.client(location)
	if err != nil {
		return err
	}
	return use(client)
}

func (a *app) client(location string) (adminclient.Client, error) {
	if !isService(location) {
		return adminclient.Client{}, misuse("this acts on a move in a running service: give the URL of its admin handler")
	}
	token := os.Getenv("RINGSHARD_TOKEN")
	if a.tokenFile != "" {
		text, err := os.ReadFile(a.tokenFile)
		if err != nil {
			return adminclient.Client{}, fmt.Errorf("--token-file: %w", err)
		}
		token = string(text)
	}
	return adminclient.Client{URL: location, Token: strings.TrimSpace(token)}, nil
}
