package bbolt

import (
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"strings"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/store"
)

// These types are bbolt's own.
type (
	// FreelistType has no effect here.
	FreelistType = bolt.FreelistType
	// Logger receives the store's messages. See [Options].
	Logger = bolt.Logger
	// DefaultLogger is a [Logger] that writes to a log.Logger.
	DefaultLogger = bolt.DefaultLogger
)

// These are accepted where bbolt takes them, and have no effect.
const (
	FreelistArrayType  = bolt.FreelistArrayType
	FreelistMapType    = bolt.FreelistMapType
	DefaultFillPercent = bolt.DefaultFillPercent
)

// Options adjust [Open]. They are bbolt's, and Store.
type Options struct {
	// Timeout is how long to wait while the database is open elsewhere, before
	// [ErrTimeout]. Zero waits for ever.
	Timeout time.Duration
	// ReadOnly refuses all changes. Readers share a database with each other, but not with a writer.
	ReadOnly bool
	// MaxSize sets [DB.MaxSize].
	MaxSize int
	// NoSync sets [DB.NoSync].
	NoSync bool
	// NoStatistics leaves [DB.Stats] empty.
	NoStatistics bool
	// OpenFile, if set, opens the file at the path, and that of [Tx.CopyFile]. It does
	// not open the store's files.
	OpenFile func(string, int, os.FileMode) (*os.File, error)
	// Logger receives the store's messages, unless Store has a logger.
	Logger Logger

	// Store holds the options of the store beneath: how many shards, on which disks, and
	// so on. Nil means the defaults. The store is always ordered, and has no separator.
	Store *store.Options

	// These tune bbolt's file and memory map, and have no effect.
	NoGrowSync, NoFreelistSync, PreLoadFreelist, Mlock bool
	FreelistType                                       FreelistType
	MmapFlags, InitialMmapSize, PageSize               int
}

// DefaultOptions is what [Open] takes nil options to mean.
var DefaultOptions = &Options{FreelistType: FreelistArrayType}

// String describes the options. It leaves out Store, which may hold passwords.
func (o *Options) String() string {
	if o == nil {
		return "{}"
	}
	return fmt.Sprintf("{Timeout: %v, ReadOnly: %t, MaxSize: %d, NoSync: %t, NoStatistics: %t}", o.Timeout, o.ReadOnly, o.MaxSize, o.NoSync, o.NoStatistics)
}

// storeOptions returns the options that open the store.
func (o *Options) storeOptions() (options store.Options, err error) {
	if o.Store != nil {
		options = *o.Store
	}
	if options.Unordered || options.Separator != "" {
		return options, errors.New("cursors need all keys in one order: leave Unordered and Separator unset in Options.Store")
	}
	options.Ordered, options.ReadOnly = true, options.ReadOnly || o.ReadOnly
	if options.Logger == nil && o.Logger != nil {
		options.Logger = slog.New(slog.NewTextHandler(logLines{o.Logger}, nil))
	}
	return options, nil
}

// logLines passes the lines of a slog.TextHandler to a Logger, which adds its own time and level.
type logLines struct{ to Logger }

func (l logLines) Write(line []byte) (int, error) {
	_, rest, _ := strings.Cut(strings.TrimSpace(string(line)), " level=")
	switch level, text, _ := strings.Cut(rest, " "); level {
	case slog.LevelError.String():
		l.to.Error(text)
	case slog.LevelWarn.String():
		l.to.Warning(text)
	default:
		l.to.Info(text)
	}
	return len(line), nil
}

var silentLogger = &DefaultLogger{Logger: log.New(io.Discard, "", 0)}
