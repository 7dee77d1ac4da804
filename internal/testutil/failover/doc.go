// Package failover holds the tests of stores on real servers that fail.
package failover
