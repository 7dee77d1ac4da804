// Package archive keeps a store's history somewhere else, and reads it back.
//
//	change log ──► spool ──► log of segments ─┐
//	snapshot ──────────────► bases ───────────┴──► a restore, or the rebuild of a bucket
//
// All of it is logical, keys and values with times, so no move touches it.
//
// A [Shipper] (shipper.go) is the change log's reader, and is what the store calls. Its work is done
// by a few parts. They share only a state (state.go), and wait for it to change (wait.go).
//
// The filer (filer.go) has frames go to the spool's files when memory is short, and before a
// checkpoint kills their epoch. So after a crash the files and the journal hold all that was not shipped.
//
// The sender (sender.go) decides when the writer (writer.go) appends to the log. Segments are numbered
// without holes, and one is created only if its name is free. So of two writers only one gets each
// number, and the other then reads what is there. It goes on only if that segment ends at a mark of its
// own history. This one rule covers lost answers, a crash, a failover, a former owner and a copy of the store.
//
// The upkeep (upkeep.go) makes bases and prunes, and finds room in an archive that is full. A base
// (bases.go) is a snapshot taken where an epoch ends. It is streamed in parts, and counts once the
// piece that describes them is there. The pruner (prune.go) removes that piece first, so a crash in
// either leaves only parts that no reader looks at.
//
// An archive that is not there is waited for (away.go), and the notary (reach.go) has the
// manifest say what it must hold when it returns.
//
// Reading (reader.go) starts at a base and follows the marks. It refuses a gap. A restore reads
// by a [Plan] (plan.go), and a rebuild through the store's [History] (history.go).
package archive
