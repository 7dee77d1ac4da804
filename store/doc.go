// Package store is a key-value store that shards its data over buckets, and
// changes their number while it serves.
//
// [Open] returns a [Store], which maps keys to values. [OpenRecords] returns
// [Records], which gives each appended value an ID. Both are safe for concurrent
// use, and a write is durable when it returns. A [Batch] or a [Tx] changes keys in
// any buckets atomically, and a [Snapshot] reads them as they were at one instant.
//
// Spread, Expand, Resize and the other moves run beside reads and writes. One that
// is cancelled or crashes leaves a fully usable store, and continues when it is
// called again.
//
// Things to know:
//
//   - One process opens a store at a time. Others get [ErrLocked].
//   - A write that returns an error, a cancelled one included, may still have
//     happened; but never in part.
//   - A scan is by default not in key order, and a short one in key order is slow unless
//     the store is Ordered. Only that of a [Snapshot] or a [Tx] is of one instant.
//   - The function given to Update may run more than once.
//   - The engines "bolt" and "memory" are built in. Link another by importing it,
//     as in import _ "github.com/ringshard/ringshard/backend/badger".
package store
