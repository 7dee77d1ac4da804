// Package badger offers the API of Badger v4 over a sharded store. A program changes one import:
//
//	badger "github.com/ringshard/ringshard/store/badger" // was "github.com/dgraph-io/badger/v4"
//
// [Open] converts an existing Badger folder, and keeps the original. Transactions have Badger's
// isolation and versions, and errors are Badger's own values. Badger's packages options, pb and y
// are imported as before.
//
// Two names are new. [Options.WithStore] says how many shards there are and where, and
// [DB.Store] gives the store beneath, which can be resized, verified and archived while it serves.
//
// Each key has one version. Open refuses the options that ask for more, for managed mode
// or for encryption. docs/badger.md lists every difference.
package badger
