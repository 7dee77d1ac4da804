//go:build !linux

package disk

import "os"

// SyncData makes a file's contents and size durable.
func SyncData(f *os.File) error { return f.Sync() }

// WritesBack says that WriteBack does nothing on this system.
const WritesBack = false

// WriteBack leaves a file's writes to the next sync.
func WriteBack(*os.File) error { return nil }
