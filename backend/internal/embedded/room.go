package embedded

import "github.com/ringshard/ringshard/internal/platform/disk"

// WorthReclaimingNow reports whether the garbage in a folder is worth a compaction while a
// write waits for room. Any amount is, unless the compaction would rewrite far more.
func WorthReclaimingNow(dir string, garbage int64) bool {
	used, err := disk.SizeOf(dir)
	return err == nil && garbage > used/64
}
