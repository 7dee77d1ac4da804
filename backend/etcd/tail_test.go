package etcd

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// searchIn returns how many of some sorted keys the page that it finds has, and how many requests that took.
func searchIn(t rapid.TB, keys []string, end string, limit int64) (page int64, requests int) {
	index := func(key string) int {
		i, _ := slices.BinarySearch(keys, key)
		return i
	}
	s := tailSearch{
		end: end, limit: limit,
		count: func(from string) (int64, error) { requests++; return int64(index(end) - index(from)), nil },
		first: func(from string) (string, error) { requests++; return keys[index(from)], nil },
	}
	from, err := s.run("/")
	if err != nil {
		t.Fatal(err)
	}
	return int64(index(end) - index(from)), requests
}

func TestTheLastPageIsNeitherOverfullNorNearlyEmpty(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]byte{0, 1, 'a', 0xfe, 0xff}), 1, 6), func(b []byte) string { return "/" + string(b) })
		keys := slices.Sorted(slices.Values(rapid.SliceOfNDistinct(key, 3, 200, rapid.ID).Draw(t, "keys")))
		inRange := rapid.IntRange(2, len(keys)).Draw(t, "keys in the range")
		limit := rapid.Int64Range(1, int64(inRange-1)).Draw(t, "limit")
		if page, _ := searchIn(t, keys, append(keys, "0")[inRange], limit); page <= limit/4 || page > limit {
			t.Fatalf("a page of %d keys", page)
		}
	})
}

func TestALongCommonPrefixCostsFewRequests(t *testing.T) {
	var keys []string
	for i := range 10_000 {
		keys = append(keys, fmt.Sprintf("/%s%05d", strings.Repeat("p", 1000), i))
	}
	for _, end := range []string{"0", keys[5000]} {
		if _, requests := searchIn(t, keys, end, 32); requests > 70 {
			t.Errorf("%d requests", requests)
		}
	}
}
