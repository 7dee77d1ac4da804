package adminclient_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

// canned returns a client of a server that gives fixed answers, and knows no other route.
func canned(t *testing.T, answers map[string]string) adminclient.Client {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text, known := answers[r.URL.Path]
		if !known {
			w.WriteHeader(http.StatusNotFound)
			text = `{"error":"no such route","code":"no-route"}`
		}
		_, _ = io.WriteString(w, text)
	}))
	t.Cleanup(server.Close)
	return adminclient.Client{URL: server.URL}
}

func TestAHandlerOfTheFirstReleaseHasItsDataOff(t *testing.T) {
	assert.Is(t, assert.ErrorOf(canned(t, map[string]string{"/status": `{"digest":"0"}`}).Data(ctx)), adminwire.ErrDataOff, "newer")
	assert.Is(t, assert.ErrorOf(canned(t, nil).Data(ctx)), adminwire.ErrNoRoute)
}

func TestAScanThatAProxyEndsEarlyIsAnError(t *testing.T) {
	const item = `{"key":"YQ==","value":""}` + "\n"
	for answer, says := range map[string]string{
		"":                           "broke off after 0",
		item:                         "broke off after 1",
		item + item[:9]:              "broke off after 1",
		item + `{"end":{"items":2}}`: "sent 2 items, and 1 arrived",
		item + `{"end":{"items":1,"failure":{"error":"a bad checksum"}}}`: "a bad checksum",
	} {
		view := assert.Must(canned(t, map[string]string{"/data": `{"records":false}`, "/data/scan": answer}).Data(ctx))(t)
		assert.Says(t, assert.ErrorOf(view.Scan(ctx, dataview.Query{}, func(store.Item) error { return nil })), says)
	}
}

func TestALoadGoesInPiecesAndCountsWhatItStored(t *testing.T) {
	s := filled(t)
	view := assert.Must(serve(t, s, admin.Options{Token: token, Data: true}).Data(ctx))(t)
	value, failure := bytes.Repeat([]byte{0xff}, 1<<20), errors.New("the source broke")
	item := func(key string) store.Item { return store.Item{Entry: store.Entry{Key: []byte(key), Value: value}} }
	stored, err := view.LoadItems(ctx, func(yield func(store.Item, error) bool) {
		for i := range 4 {
			yield(item(fmt.Sprint("large", i)), nil)
		}
		assert.Must(s.Get(ctx, []byte("large0")))(t) // it has not waited for the end
		yield(store.Item{}, failure)
	})
	assert.Is(t, err, failure)
	assert.Equal(t, stored, 4)
	assert.Equal(t, bytes.Equal(assert.Must(view.Get(ctx, []byte("large3")))(t).Value, value), true)

	stored, err = view.LoadItems(ctx, func(yield func(store.Item, error) bool) { _ = yield(item("a"), nil) && yield(item(""), nil) })
	assert.Says(t, err, "empty")
	assert.Equal(t, stored, 1)
}
