// Package disk holds the file system chores that the engines and the journal share.
package disk

import "time"

// Files and folders are private to their owner.
const (
	FileMode = 0o600
	DirMode  = 0o700
)

// LockPatience is how long to wait for an engine's lock. While any goroutine starts
// a child process, that holds a copy of each lock, even of one just closed.
const LockPatience = time.Second
