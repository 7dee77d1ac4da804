package etcd

import (
	"sort"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// A tailSearch finds a bound that has between a quarter of limit and limit keys
// from it up to end. It works by counting, which etcd does from its index in memory.
// The number of counts grows with the number of places where the keys branch, and
// only with the logarithm of their length.
type tailSearch struct {
	end   string
	limit int64
	count func(from string) (int64, error)  // the keys in [from, end)
	first func(from string) (string, error) // the least of them

	low   string // the highest bound that is known to have enough keys
	found bool   // low has no more than limit
	err   error
}

// run needs more than limit keys from start on.
func (s *tailSearch) run(start string) (string, error) {
	s.low = start
	// Bounds near the end are the cheapest to count, and after a page the end is itself a key.
	for cut := 1; cut < len(s.end); cut *= 2 {
		if s.enough(s.end[:len(s.end)-cut]) {
			break
		}
	}
	for !s.done() {
		var key string
		if key, s.err = s.first(s.low); s.err == nil {
			s.passBranch(key)
		}
	}
	return s.low, s.err
}

// passBranch raises low beyond key, by skipping as large a family of keys around it as it can.
func (s *tailSearch) passBranch(key string) {
	at := sort.Search(len(key), func(i int) bool { return s.enough(clientv3.GetPrefixRangeEnd(key[:i+1])) })
	if at == len(key) {
		s.enough(key + "\x00")
		return
	}
	next := int(key[at]) + 2
	sort.Search(256-next, func(i int) bool { return !s.enough(key[:at] + string([]byte{byte(next + i)})) })
}

func (s *tailSearch) done() bool { return s.found || s.err != nil }

// enough reports whether a page from a bound would be full enough, and if so raises low to it.
func (s *tailSearch) enough(from string) bool {
	if s.done() || from <= s.low {
		return true
	}
	if from >= s.end {
		return false
	}
	var n int64
	if n, s.err = s.count(from); n <= s.limit/4 {
		return false
	}
	s.low, s.found = from, n <= s.limit
	return true
}
