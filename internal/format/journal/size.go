package journal

// Within reports whether an open journal is in files, is sound, and takes at most some bytes on disk.
func Within(live Journal, bytes int64) bool {
	j, ok := live.(*files)
	return ok && j.broken == nil && j.sizes[0]+j.sizes[1] <= bytes
}
