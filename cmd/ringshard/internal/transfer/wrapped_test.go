package transfer_test

import (
	"strings"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAKeyMayBeWrappedInItsType(t *testing.T) {
	o := transfer.Options{Key: []string{"_id"}, Value: "v"}
	report := gives(t, file(t, "a.jsonl", `{"_id":7,"v":"a"}
{"_id":{"$oid":"5f2b"},"v":"b"}
{"_id":{ "$date": {"$numberLong":"1600"} },"v":"c"}
{"_id":{"N":9},"v":"d"}
`), o, contents{"7": "a", "5f2b": "b", "1600": "c", "9": "d"})
	assert.Equal(t, strings.Contains(strings.Join(report.Notes, "\n"), "an object with one field"), true)

	for _, key := range []string{`{}`, `{"a":1,"b":2}`, `{"a":null}`, `{"a":[1]}`, `{"a":{"b":1,"c":2}}`} {
		_, _, err := imported(t, file(t, "a.jsonl", `{"_id":`+key+`,"v":"a"}`), o)
		assert.Says(t, err, "is no key")
	}
}
