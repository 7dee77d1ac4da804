package standin

// This file is what the packages that offer another library's API share when they open a store.

import (
	"errors"
	"log/slog"
	"strings"

	"github.com/ringshard/ringshard/store"
)

// StoreOptions returns the options of a database's store, from those that its program gives, which may be nil.
// Unless they have a logger, the store's messages go to log, which may be nil too.
func StoreOptions(given *store.Options, readOnly bool, log Log) (options store.Options, err error) {
	if given != nil {
		options = *given
	}
	if options.Unordered || options.Separator != "" {
		return options, errors.New("a database needs all keys in one order: leave Unordered and Separator unset in the store's options")
	}
	options.Ordered, options.ReadOnly = true, options.ReadOnly || readOnly
	if options.Logger == nil && log != nil {
		options.Logger = slog.New(slog.NewTextHandler(log, nil))
	}
	return options, nil
}

// A Log passes a message to a library's logger, which adds its own time and level.
type Log func(level slog.Level, text string)

// Write takes a line of a slog.TextHandler.
func (l Log) Write(line []byte) (int, error) {
	_, rest, _ := strings.Cut(strings.TrimSpace(string(line)), " level=")
	name, text, _ := strings.Cut(rest, " ")
	var level slog.Level
	_ = level.UnmarshalText([]byte(name)) // or else it is information
	l(level, text)
	return len(line), nil
}

// OpenStore opens an existing store, and waits for it while it is open elsewhere.
func (p Patience) OpenStore(location string, options store.Options) (*store.Store, error) {
	standby := options.Standby
	options.MustExist = true
	if p.Left() != 0 {
		options.Standby = false // it would wait for ever
	}
	s, err := store.Open(background, location, &options)
	for errors.Is(err, store.ErrLocked) || standby && errors.Is(err, store.ErrUnavailable) {
		if err = p.Pause(); err == nil {
			s, err = store.Open(background, location, &options)
		}
	}
	return s, err
}
