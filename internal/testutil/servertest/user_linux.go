package servertest

import (
	"os"
	"syscall"
)

// PostgreSQL refuses to run as root, so root runs servers as nobody.
const nobody = 65534

func attributes() *syscall.SysProcAttr {
	a := &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT} // a test that panics leaves no server behind
	if os.Geteuid() == 0 {
		a.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
	}
	return a
}

func handOver(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, nobody, nobody)
}

func keepUser(a *syscall.SysProcAttr) { a.Credential = nil }
