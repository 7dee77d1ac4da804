package etcd

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"strconv"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A cluster is all that a client depends on.
type cluster struct {
	endpoints         []string
	user, password    string
	secure            bool
	cacert, cert, key string
	requestBytes      int
}

// An address is a parsed location. A backend's keys are
//
//	PREFIX/@NAME/term    the control record; its revision is the version
//	PREFIX/@NAME/owner   there while a lease lasts
//	PREFIX/@NAME/d/KEY   the data
//
// No prefix has an "@", so no store lies inside another.
type address struct {
	cluster
	prefix string
	home   bool // it holds a manifest and a journal
	caller remote.Caller
	limits backend.Limits
}

func (a *address) termKey() string           { return a.prefix + "term" }
func (a *address) ownerKey() string          { return a.prefix + "owner" }
func (a *address) dataKey(key []byte) string { return a.prefix + "d/" + string(key) }

func parse(location string) (*address, error) {
	u, err := locator.Parse(location)
	if err != nil {
		return nil, err
	}
	path := strings.TrimRight(u.Path, "/")
	if u.Host == "" || path == "" || len(path) > 256 || strings.Contains(path, "@") {
		return nil, errors.New(`an etcd URL needs a host, and a prefix of at most 256 bytes without "@": write it as etcd://host:2379/prefix`)
	}
	query := u.Query()
	take := func(name string) string {
		defer query.Del(name)
		return query.Get(name)
	}
	name := take("bucket")
	a := &address{prefix: path + "/@" + name + "/", home: name == locator.HomeName, caller: remote.Caller{Classify: classify}}
	for host := range strings.SplitSeq(u.Host, ",") {
		if _, _, err := net.SplitHostPort(host); err != nil {
			host += ":2379"
		}
		a.endpoints = append(a.endpoints, host)
	}
	a.user, a.password = credentials(u, take("password"))
	a.cacert = cmp.Or(take("cacert"), os.Getenv("ETCDCTL_CACERT"))
	a.cert, a.key = cmp.Or(take("cert"), os.Getenv("ETCDCTL_CERT")), cmp.Or(take("key"), os.Getenv("ETCDCTL_KEY"))
	if a.secure, err = strconv.ParseBool(cmp.Or(take("tls"), "false")); err != nil {
		return nil, errors.New("the URL's tls is not valid: write tls=true")
	}
	a.secure = a.secure || a.cacert+a.cert+a.key != ""
	if a.caller.Timeout, err = remote.TakeTimeout(query); err != nil {
		return nil, err
	}
	ops, err := strconv.Atoi(cmp.Or(take("max-txn-ops"), "128"))
	if err != nil || ops < 8 {
		return nil, errors.New("the URL's max-txn-ops is not valid: use 8 or more")
	}
	if a.requestBytes, err = strconv.Atoi(cmp.Or(take("max-request-bytes"), "1572864")); err != nil || a.requestBytes < 256<<10 {
		return nil, errors.New("the URL's max-request-bytes is not valid: use 262144 or more")
	}
	for name := range query {
		return nil, fmt.Errorf("the URL has an unknown parameter %q: use cacert, cert, key, tls, timeout, max-txn-ops or max-request-bytes", name)
	}
	a.requestBytes = min(a.requestBytes, 48<<20)
	a.limits = limitsOf(ops, a.requestBytes, len(a.prefix))
	return a, nil
}

// credentials prefers the URL's to those that etcdctl would use.
func credentials(u *url.URL, parameter string) (user, password string) {
	user, password, _ = strings.Cut(os.Getenv("ETCDCTL_USER"), ":")
	if name := u.User.Username(); name != "" && name != user {
		user, password = name, ""
	}
	given, _ := u.User.Password()
	return user, cmp.Or(given, parameter, password, os.Getenv("ETCDCTL_PASSWORD"))
}

// valueSlack is how far a stored value may exceed the reported limit, so that a
// record of the largest size has room for an expiry time.
const valueSlack = 64

// limitsOf leaves one op for the control record, and room for each op's prefixes and framing.
func limitsOf(ops, requestBytes, prefix int) backend.Limits {
	perOp := 2*prefix + 32
	ops = min(ops, requestBytes/8/perOp)
	return backend.Limits{
		Key: min(32<<10, requestBytes/48), Value: requestBytes/3*2 + record.SumSize,
		Ops: ops - 1, Bytes: requestBytes - ops*perOp - 16<<10,
	}
}
