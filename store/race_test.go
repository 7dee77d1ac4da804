//go:build race

package store_test

// raceStride thins the sweeps, since the race detector slows a life tenfold.
const raceStride = 3
