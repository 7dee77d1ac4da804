//go:build !linux

package servertest

import "syscall"

func attributes() *syscall.SysProcAttr { return nil }

func handOver(string) error { return nil }

func keepUser(*syscall.SysProcAttr) {}
