//go:build !race

package store_test

const sweepStride = 1
