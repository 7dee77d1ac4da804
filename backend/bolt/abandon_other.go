//go:build !unix || aix || solaris

package bolt

import "os"

// abandon frees a file that bbolt has lost hold of.
func abandon(f *os.File) { _ = f.Close() }
