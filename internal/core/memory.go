package core

import (
	"context"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

type folderKey struct{}

// InMemory returns a context with which store.Open keeps the manifest and the journal in memory.
// The location is then only a name. It is how a package above store asks for that without a public option.
func InMemory(ctx context.Context) context.Context {
	return context.WithValue(ctx, folderKey{}, disk.InMemory())
}

// adoptFolder takes the folder of a context that InMemory has made.
func (s *Opener) adoptFolder(ctx context.Context) {
	if folder, given := ctx.Value(folderKey{}).(disk.Folder); given {
		s.Folder, s.inMemory = folder, true
	}
}
