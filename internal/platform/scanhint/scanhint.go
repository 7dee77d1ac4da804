// Package scanhint lets the caller of a backend's Scan say how much it is likely to read. An
// engine that fetches pages from a server then needs fewer, and fetches less in vain.
package scanhint

import "context"

type key struct{}

// With returns a context for scans that will stop after about so many bytes of keys and values.
func With(ctx context.Context, bytes int) context.Context {
	return context.WithValue(ctx, key{}, bytes)
}

// Bytes returns what With was given, or 0.
func Bytes(ctx context.Context) int {
	bytes, _ := ctx.Value(key{}).(int)
	return bytes
}
