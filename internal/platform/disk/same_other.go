//go:build !linux

package disk

import "io/fs"

func leadsTo(path string, file fs.FileInfo) (bool, error) { return statLeadsTo(path, file) }
