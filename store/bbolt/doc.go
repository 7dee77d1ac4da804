// Package bbolt is the API of go.etcd.io/bbolt over a sharded store. A program changes one line,
//
//	import bolt "github.com/ringshard/ringshard/store/bbolt"
//
// and then its writers share their syncs, and its data can grow onto more disks while it
// serves. [DB], [Tx], [Bucket] and [Cursor] behave as bbolt's do, and the errors are bbolt's own
// values. docs/bbolt.md lists every difference.
//
// The path of a database holds a small marker, which names a folder beside it. [Open]
// converts a bbolt file that it finds there, and keeps the original in that folder. It also brings
// the folder after a marker that has been renamed. [Tx.CopyFile] and [Tx.WriteTo] write a real bbolt file again.
//
// In this package, "bucket" means bbolt's: a named set of keys. What package store
// calls a bucket, and [DB.Store] resizes, is a shard here.
//
// # Hazards
//
// Copying the marker does not copy the data, and removing it does not free the disk.
//
// A transaction may write 128 MiB. Keys and values have lower limits than in bbolt: see
// [MaxKeySize] and [MaxValueSize].
//
// A read that has no error to return, such as [Bucket.Get], panics with a [*ReadError] if it
// meets damage. [DB.View], [DB.Update] and [DB.Batch] return that as an error.
package bbolt
