//go:build !unix

package disk

import "io/fs"

// ownership has nothing to report where new files inherit their folder's permissions.
func ownership(fs.FileInfo) (_ Owner, links uint64) { return Owner{}, 0 }
