package bbolt

import (
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/standin"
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
	// Unless they give a shape or places, a new database starts on one shard, and spreads over eight as it grows.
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

// log returns what passes the store's messages to the Logger, or nil without one.
func (o *Options) log() standin.Log {
	logger := o.Logger
	if logger == nil {
		return nil
	}
	return func(level slog.Level, text string) {
		switch level {
		case slog.LevelError:
			logger.Error(text)
		case slog.LevelWarn:
			logger.Warning(text)
		default:
			logger.Info(text)
		}
	}
}

var silentLogger = &DefaultLogger{Logger: log.New(io.Discard, "", 0)}
