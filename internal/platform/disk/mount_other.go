//go:build !linux

package disk

// isMountRoot leaves it to the devices to tell mounts apart.
func isMountRoot(string) bool { return false }
