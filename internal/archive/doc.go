// Package archive keeps a store's history somewhere else, and reads it back.
//
//	journal ──► spool ──► log of segments ─┐
//	snapshot ───────────► bases ───────────┴──► a restore, or the rebuild of a bucket
//
// All of it is logical, keys and values with times, so no move touches it.
//
// Spool (spool.go). Each synced frame is copied to memory, and that is all that a writer waits
// for. Frames go on to files in the store's folder when memory is short, and before a checkpoint
// kills their epoch. So after a crash the files and the journal hold all that was not shipped.
// Past its cap the spool drops the newer frames, which leaves a gap.
//
// Log (log.go). Segments are numbered without holes, and one is created only if its name is
// free. So of two writers only one gets each number, and the other then reads what is there. It
// goes on only if that segment ends at a mark of its own history. This one rule covers lost
// answers, a crash, a failover, a former owner and a copy of the store.
//
// Bases (bases.go). A base is a snapshot taken where an epoch ends. One is made at first, after
// a gap or a repair, and when the log since the last outweighs it. It is streamed in parts, and
// counts once the piece that describes them is there. Pruning (prune.go) removes that piece
// first, so a crash in either leaves only parts that no reader looks at.
//
// An archive that is not there is waited for (away.go), and the manifest notes what it must
// hold when it returns (reach.go). One that is full has a way out (full.go).
//
// Reading (reader.go) starts at a base and follows the marks. It refuses a gap.
package archive
