package badger

import (
	"time"

	"github.com/dgraph-io/badger/v4/options"
)

// WithDetectConflicts sets DetectConflicts.
func (opt Options) WithDetectConflicts(value bool) Options {
	opt.DetectConflicts = value
	return opt
}

// WithDir sets Dir.
func (opt Options) WithDir(value string) Options {
	opt.Dir = value
	return opt
}

// WithEncryptionKey sets EncryptionKey.
func (opt Options) WithEncryptionKey(value []byte) Options {
	opt.EncryptionKey = value
	return opt
}

// WithExternalMagic sets ExternalMagicVersion.
func (opt Options) WithExternalMagic(value uint16) Options {
	opt.ExternalMagicVersion = value
	return opt
}

// WithInMemory sets InMemory.
func (opt Options) WithInMemory(value bool) Options {
	opt.InMemory = value
	return opt
}

// WithLogger sets Logger.
func (opt Options) WithLogger(value Logger) Options {
	opt.Logger = value
	return opt
}

// WithMemTableSize sets MemTableSize.
func (opt Options) WithMemTableSize(value int64) Options {
	opt.MemTableSize = value
	return opt
}

// WithNumVersionsToKeep sets NumVersionsToKeep.
func (opt Options) WithNumVersionsToKeep(value int) Options {
	opt.NumVersionsToKeep = value
	return opt
}

// WithReadOnly sets ReadOnly.
func (opt Options) WithReadOnly(value bool) Options {
	opt.ReadOnly = value
	return opt
}

// WithSyncWrites sets SyncWrites.
func (opt Options) WithSyncWrites(value bool) Options {
	opt.SyncWrites = value
	return opt
}

// WithValueDir sets ValueDir.
func (opt Options) WithValueDir(value string) Options {
	opt.ValueDir = value
	return opt
}

// WithValueThreshold sets ValueThreshold.
func (opt Options) WithValueThreshold(value int64) Options {
	opt.ValueThreshold = value
	return opt
}

// WithBaseLevelSize sets BaseLevelSize, which has no effect.
func (opt Options) WithBaseLevelSize(value int64) Options {
	opt.BaseLevelSize = value
	return opt
}

// WithBaseTableSize sets BaseTableSize, which has no effect.
func (opt Options) WithBaseTableSize(value int64) Options {
	opt.BaseTableSize = value
	return opt
}

// WithBlockCacheSize sets BlockCacheSize, which has no effect.
func (opt Options) WithBlockCacheSize(value int64) Options {
	opt.BlockCacheSize = value
	return opt
}

// WithBlockSize sets BlockSize, which has no effect.
func (opt Options) WithBlockSize(value int) Options {
	opt.BlockSize = value
	return opt
}

// WithBloomFalsePositive sets BloomFalsePositive, which has no effect.
func (opt Options) WithBloomFalsePositive(value float64) Options {
	opt.BloomFalsePositive = value
	return opt
}

// WithBypassLockGuard sets BypassLockGuard, which has no effect.
func (opt Options) WithBypassLockGuard(value bool) Options {
	opt.BypassLockGuard = value
	return opt
}

// WithChecksumVerificationMode sets ChecksumVerificationMode, which has no effect.
func (opt Options) WithChecksumVerificationMode(value options.ChecksumVerificationMode) Options {
	opt.ChecksumVerificationMode = value
	return opt
}

// WithCompactL0OnClose sets CompactL0OnClose, which has no effect.
func (opt Options) WithCompactL0OnClose(value bool) Options {
	opt.CompactL0OnClose = value
	return opt
}

// WithCompression sets Compression, which has no effect.
func (opt Options) WithCompression(value options.CompressionType) Options {
	opt.Compression = value
	return opt
}

// WithEncryptionKeyRotationDuration sets EncryptionKeyRotationDuration, which has no effect.
func (opt Options) WithEncryptionKeyRotationDuration(value time.Duration) Options {
	opt.EncryptionKeyRotationDuration = value
	return opt
}

// WithIndexCacheSize sets IndexCacheSize, which has no effect.
func (opt Options) WithIndexCacheSize(value int64) Options {
	opt.IndexCacheSize = value
	return opt
}

// WithLevelSizeMultiplier sets LevelSizeMultiplier, which has no effect.
func (opt Options) WithLevelSizeMultiplier(value int) Options {
	opt.LevelSizeMultiplier = value
	return opt
}

// WithMaxLevels sets MaxLevels, which has no effect.
func (opt Options) WithMaxLevels(value int) Options {
	opt.MaxLevels = value
	return opt
}

// WithMetricsEnabled sets MetricsEnabled, which has no effect.
func (opt Options) WithMetricsEnabled(value bool) Options {
	opt.MetricsEnabled = value
	return opt
}

// WithNamespaceOffset sets NamespaceOffset, which has no effect.
func (opt Options) WithNamespaceOffset(value int) Options {
	opt.NamespaceOffset = value
	return opt
}

// WithNumCompactors sets NumCompactors, which has no effect.
func (opt Options) WithNumCompactors(value int) Options {
	opt.NumCompactors = value
	return opt
}

// WithNumGoroutines sets NumGoroutines, which has no effect.
func (opt Options) WithNumGoroutines(value int) Options {
	opt.NumGoroutines = value
	return opt
}

// WithNumLevelZeroTables sets NumLevelZeroTables, which has no effect.
func (opt Options) WithNumLevelZeroTables(value int) Options {
	opt.NumLevelZeroTables = value
	return opt
}

// WithNumLevelZeroTablesStall sets NumLevelZeroTablesStall, which has no effect.
func (opt Options) WithNumLevelZeroTablesStall(value int) Options {
	opt.NumLevelZeroTablesStall = value
	return opt
}

// WithNumMemtables sets NumMemtables, which has no effect.
func (opt Options) WithNumMemtables(value int) Options {
	opt.NumMemtables = value
	return opt
}

// WithVLogPercentile sets VLogPercentile, which has no effect.
func (opt Options) WithVLogPercentile(value float64) Options {
	opt.VLogPercentile = value
	return opt
}

// WithValueLogFileSize sets ValueLogFileSize, which has no effect.
func (opt Options) WithValueLogFileSize(value int64) Options {
	opt.ValueLogFileSize = value
	return opt
}

// WithValueLogMaxEntries sets ValueLogMaxEntries, which has no effect.
func (opt Options) WithValueLogMaxEntries(value uint32) Options {
	opt.ValueLogMaxEntries = value
	return opt
}

// WithVerifyValueChecksum sets VerifyValueChecksum, which has no effect.
func (opt Options) WithVerifyValueChecksum(value bool) Options {
	opt.VerifyValueChecksum = value
	return opt
}

// WithZSTDCompressionLevel sets ZSTDCompressionLevel, which has no effect.
func (opt Options) WithZSTDCompressionLevel(value int) Options {
	opt.ZSTDCompressionLevel = value
	return opt
}
