//go:build !unix

package main

func awaitQuiet() {}
