package badger

import (
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// Options adjust [Open]. They are Badger's, and start from [DefaultOptions].
type Options struct {
	// Dir is the database's folder, which is created.
	Dir string
	// ValueDir is where a Badger database that is converted has its value log. Nothing is written there.
	ValueDir string
	// SyncWrites makes a commit wait for the disk. Without it, a commit survives a killed
	// process, and a power cut can lose those of about the last second.
	SyncWrites bool
	// ReadOnly refuses all changes. Readers share a database with each other, but not with a writer.
	ReadOnly bool
	// InMemory keeps the database in memory, until Close. Dir and ValueDir must be empty.
	InMemory bool
	// Logger receives the store's messages, unless the options of WithStore have a logger. Nil logs nothing.
	Logger Logger
	// DetectConflicts lets a commit return [ErrConflict].
	DetectConflicts bool
	// ExternalMagicVersion is stored with a new database, which then opens only with the same number.
	ExternalMagicVersion uint16
	// MemTableSize and ValueThreshold only say when a transaction meets [ErrTxnTooBig], as they do in Badger.
	MemTableSize, ValueThreshold int64

	// NumVersionsToKeep is refused above 1.
	NumVersionsToKeep int
	// EncryptionKey is refused unless it is empty.
	EncryptionKey []byte

	// These have no effect, since every record's checksum is always checked.
	VerifyValueChecksum      bool
	ChecksumVerificationMode options.ChecksumVerificationMode
	// BypassLockGuard has no effect. A database that is open for writing always keeps others out.
	BypassLockGuard bool
	// NamespaceOffset has no effect, since no namespace can be banned.
	NamespaceOffset int

	// These tune Badger's own files, caches and goroutines, and have no effect.
	Compression                                         options.CompressionType
	ZSTDCompressionLevel                                int
	MetricsEnabled, CompactL0OnClose, LmaxCompaction    bool
	NumGoroutines, NumMemtables, NumCompactors          int
	BaseTableSize, BaseLevelSize                        int64
	LevelSizeMultiplier, TableSizeMultiplier, MaxLevels int
	NumLevelZeroTables, NumLevelZeroTablesStall         int
	BlockSize                                           int
	BlockCacheSize, IndexCacheSize                      int64
	BloomFalsePositive, VLogPercentile                  float64
	ValueLogFileSize                                    int64
	ValueLogMaxEntries                                  uint32
	EncryptionKeyRotationDuration                       time.Duration

	store *store.Options
	// unreadable is why FromSuperFlag has failed, for Open to return.
	unreadable error
}

// DefaultOptions returns Badger's defaults for a database at path.
func DefaultOptions(path string) Options { return optionsFrom(badger.DefaultOptions(path)) }

// LSMOnlyOptions returns Badger's options of that name, which act here as the defaults do.
func LSMOnlyOptions(path string) Options { return optionsFrom(badger.LSMOnlyOptions(path)) }

// WithStore sets the options of the store beneath: how many shards, on which disks, and
// so on. Nil means the defaults. The store is always ordered, and has no separator.
func (opt Options) WithStore(options *store.Options) Options {
	opt.store = options
	return opt
}

// optionsFrom copies Badger's options. It passes over a field that a later Badger has added.
func optionsFrom(theirs badger.Options) (opt Options) {
	source := reflect.ValueOf(theirs)
	for field, value := range reflect.ValueOf(&opt).Elem().Fields() {
		if given := source.FieldByName(field.Name); field.IsExported() && given.IsValid() && given.Type() == field.Type {
			value.Set(given)
		}
	}
	return opt
}

// check refuses what would change the meaning of a program, and is not offered.
func (opt *Options) check() error {
	switch {
	case opt.unreadable != nil:
		return opt.unreadable
	case opt.NumVersionsToKeep > 1:
		return notOffered(fmt.Sprint("NumVersionsToKeep ", opt.NumVersionsToKeep), "each key has one version, so put a version into the key")
	case len(opt.EncryptionKey) > 0:
		return notOffered("an EncryptionKey", "the data would be stored in the clear, so leave it unset and encrypt the disk")
	case opt.InMemory && (opt.Dir != "" || opt.ValueDir != ""):
		return errors.New("a database with InMemory has no folder: leave Dir and ValueDir empty")
	case !opt.InMemory && opt.Dir == "":
		return errors.New("the options name no folder: set Dir, or InMemory")
	}
	return nil
}

func (opt *Options) storeOptions() (store.Options, error) {
	if opt.Logger == nil {
		return standin.StoreOptions(opt.store, opt.ReadOnly, nil)
	}
	logger := opt.Logger
	return standin.StoreOptions(opt.store, opt.ReadOnly, func(level slog.Level, text string) {
		switch level {
		case slog.LevelError:
			logger.Errorf("%s", text)
		case slog.LevelWarn:
			logger.Warningf("%s", text)
		default:
			logger.Infof("%s", text)
		}
	})
}
