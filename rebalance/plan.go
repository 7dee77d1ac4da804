package rebalance

// A Plan says what a move would do, or has left to do, if nothing were written meanwhile.
type Plan struct {
	Move      Move       `json:"move"`
	Keys      int64      `json:"keys"`
	Bytes     int64      `json:"bytes"`
	Transfers []Transfer `json:"transfers"`
	// After lists the buckets that there would be.
	After []Bucket `json:"after"`
	// Space has an entry for each file system and server that gains data.
	Space []Space `json:"space"`
	// Resize is, for Expand, what a Resize to the same count would move instead.
	Resize *Report `json:"resize,omitempty"`
	// Oversized is, for Balance, as in [Report.Oversized].
	Oversized string `json:"oversized,omitempty"`
}

// A Transfer is what goes from the bucket with one ID to that with another. The
// two are equal where a new bucket replaces an old one.
type Transfer struct {
	From  int   `json:"from"`
	To    int   `json:"to"`
	Keys  int64 `json:"keys"`
	Bytes int64 `json:"bytes"`
}

// A Bucket describes one shard of a store.
type Bucket struct {
	// ID names the bucket in moves and messages. It stays the same when other
	// buckets come and go, and when this one is relocated or compacted.
	ID     int    `json:"id"`
	Engine string `json:"engine"`
	// Location is a path, or a URL without a password. Nothing is there yet for
	// a bucket outside the window.
	Location string `json:"location"`
	// Labels counts, during a move, those that the bucket will end up with.
	Labels int64 `json:"labels"`
	Keys   int64 `json:"keys"`
	// Bytes counts keys and values, not the engine's overhead.
	Bytes int64 `json:"bytes"`
	// DiskBytes is the room that the bucket takes on its disk, and DiskFree the room that is
	// free there. Both are -1 if unknown, as on a server or in a plan.
	DiskBytes int64 `json:"disk_bytes"`
	DiskFree  int64 `json:"disk_free"`
	// Leaving marks a bucket that the unfinished move will remove.
	Leaving bool `json:"leaving,omitempty"`
	// Error is set if the bucket cannot be read. Its counts may then be off.
	Error string `json:"error,omitempty"`
}

// Space is an estimate of the room that a move needs in one place.
type Space struct {
	Location string `json:"location"`
	Needed   int64  `json:"needed"`
	Free     int64  `json:"free"` // -1 if unknown, as on a server
}
