package admin_test

import (
	"bufio"
	"bytes"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

var withData = admin.Options{Token: token, Data: true}

// object is fmt.Sprintf with each argument as a JSON string in base64.
func object(format string, texts ...string) string {
	for _, text := range texts {
		format = strings.Replace(format, "%s", `"`+base64.StdEncoding.EncodeToString([]byte(text))+`"`, 1)
	}
	return format
}

func TestTheDataRoutesAreOffUnlessAskedFor(t *testing.T) {
	s := filled(t, 10)
	c := serve(t, s, admin.Options{Token: token})
	for _, route := range dataRoutes {
		c.answers(route, `{"all":true}`, http.StatusForbidden, "data-off", "admin.Options.Data")
	}
	assert.Equal(t, assert.Must(s.Stats(ctx))(t).Keys, 10)

	careOnly := struct{ admin.Store }{s}
	assert.Must(admin.New(careOnly, admin.Options{Token: token}))(t)
	assert.Says(t, assert.ErrorOf(admin.New(careOnly, withData)), "embeds")
}

func TestTheLongestKeyOfAnyBytesWorksOnEveryRoute(t *testing.T) {
	s := filled(t, 0)
	c, key := serve(t, s, withData), strings.Repeat("\x00/\xff%", store.MaxKeySize/4)
	c.answers("POST data/put", object(`{"key":%s,"value":%s,"ttl_ns":3600000000000}`, key, "\x1b"), http.StatusOK)
	assert.Equal(t, string(assert.Must(s.Get(ctx, []byte(key)))(t)), "\x1b")
	c.answers("POST data/get", object(`{"key":%s}`, key), http.StatusOK, object(`"value":%s,"expires":"2`, "\x1b"))
	c.answers("POST data/scan", object(`{"prefix":%s,"start":%s,"end":%s,"order":"key","after":"`+s.Cursor([]byte(key[:len(key)-1]))+`"}`, key, key, key[:len(key)-1]+"z"),
		http.StatusOK, `{"end":{"items":1}}`)
	c.answers("POST data/delete", object(`{"key":%s}`, key), http.StatusOK)
	c.answers("POST data/get", object(`{"key":%s}`, key), http.StatusNotFound, "not-found")
	c.answers("POST data/put", object(`{"key":%s,"value":""}`, key+"x"), http.StatusRequestEntityTooLarge)
}

func TestABadRequestChangesNoKey(t *testing.T) {
	s := filled(t, 10)
	assert.Is(t, s.Put(ctx, []byte("a"), []byte("kept")), nil)
	c, before := serve(t, s, withData), assert.Must(s.Stats(ctx))(t).Digest
	for _, body := range []string{``, `{}`, `{"prefix":""}`, `{"prefix":null}`, `{"prefix":"","all":true}`, `{"start":"","end":"eg=="}`, `{"prefix":"YQ==","all":true}`, `{"key":"YQ=="}`} {
		c.answers("POST data/delete-range", body, http.StatusBadRequest)
	}
	for _, body := range []string{`{"key":"YQ=="}`, `{"key":"YQ==","value":"","ttl_ns":-1}`, `{"key":"YQ==","value":"","ttl":1}`, `{"key":"a","value":""}`, `{"value":""}`} {
		c.answers("POST data/put", body, http.StatusBadRequest)
		c.answers("POST data/load", body, http.StatusBadRequest)
	}
	c.answers("POST data/append", `{"value":""}`, http.StatusBadRequest, "holds keys")
	c.answers("POST data/scan", `{"order":"up"}`, http.StatusBadRequest, "reverse")
	c.answers("POST data/scan", `{"after":"nonsense"}`, http.StatusBadRequest, "cursor")
	c.answers("GET data/delete-range", `{"all":true}`, http.StatusNotFound)
	assert.Equal(t, assert.Must(s.Stats(ctx))(t).Digest, before)
}

func TestAFailedLoadSaysHowMuchItStored(t *testing.T) {
	s := filled(t, 0)
	c, two := serve(t, s, withData), object(`{"key":%s,"value":""}`+"\n\n"+`{"key":%s,"value":"","expires":"2200-01-01T00:00:00Z"}`+"\n", "a", "b")
	c.answers("POST data/load", two+`{"key":"Yw==","val`, http.StatusBadRequest, "line 4", `"stored":2`)
	assert.Equal(t, assert.Must(s.GetItem(ctx, []byte("b")))(t).Expires.UTC().Year(), 2200)
	c.answers("POST data/load", two+strings.Repeat(" ", adminwire.MaxItem+1), http.StatusRequestEntityTooLarge, "line 4", `"stored":2`)
	c.answers("POST data/load", two, http.StatusOK, `{"stored":2}`)
}

// watched reports each item that a load takes, and fails a scan at its second item.
type watched struct {
	*store.Store
	taken chan struct{}
}

func (w watched) LoadItems(ctx context.Context, items iter.Seq2[store.Item, error]) (int64, error) {
	return w.Store.LoadItems(ctx, func(yield func(store.Item, error) bool) {
		items(func(item store.Item, err error) bool { w.taken <- struct{}{}; return yield(item, err) })
	})
}

func (watched) ScanItems(context.Context, store.Range) iter.Seq2[store.Item, error] {
	return func(yield func(store.Item, error) bool) {
		_ = yield(store.Item{Entry: store.Entry{Key: []byte("a")}}, nil) && yield(store.Item{}, store.ErrCorrupt)
	}
}

func TestALoadTakesEachItemBeforeTheNextIsSent(t *testing.T) {
	s := watched{filled(t, 0), make(chan struct{})}
	body, sender := io.Pipe()
	go func() {
		for i := range 3 {
			_, _ = fmt.Fprintln(sender, object(`{"key":%s,"value":""}`, fmt.Sprint(i)))
			<-s.taken
		}
		_ = sender.Close()
	}()
	response := serve(t, s, withData).open("POST data/load", body)
	assert.Equal(t, string(assert.Must(io.ReadAll(response.Body))(t)), `{"stored":3}`+"\n")
	assert.Is(t, response.Body.Close(), nil)
}

func TestAFailedScanDoesNotLookWhole(t *testing.T) {
	text, err := serve(t, watched{Store: filled(t, 0)}, withData).try("POST data/scan", "")
	assert.Is(t, err, io.ErrUnexpectedEOF)
	assert.Equal(t, strings.HasSuffix(text, `"code":"damaged"}}}`), true)
}

// A pausing response calls pause before its first bytes go out.
type pausing struct {
	http.ResponseWriter
	bytes.Buffer
	pause func()
}

func (*pausing) Header() http.Header { return http.Header{} }

func (p *pausing) Write(data []byte) (int, error) {
	if p.Len() == 0 {
		p.pause()
	}
	return p.Buffer.Write(data)
}

func TestAScanOfASnapshotIsStreamedFromOneInstant(t *testing.T) {
	const keys = 10_000
	s := filled(t, keys)
	snapshots := func() int { return assert.Must(s.Stats(ctx))(t).Snapshots }
	out := &pausing{pause: func() {
		assert.Equal(t, snapshots(), 1) // so the scan is not over when its answer begins
		assert.Is(t, s.DeleteRange(ctx, store.Range{}), nil)
		assert.Is(t, s.Checkpoint(ctx), nil)
	}}
	request := assert.Must(http.NewRequestWithContext(ctx, http.MethodPost, "/data/scan", strings.NewReader(`{"snapshot":true}`)))(t)
	assert.Must(admin.New(s, admin.Options{ServiceAuthenticates: true, Data: true}))(t).ServeHTTP(out, request)
	var last string
	for lines := bufio.NewScanner(&out.Buffer); lines.Scan(); {
		last = lines.Text()
	}
	assert.Equal(t, last, fmt.Sprintf(`{"end":{"items":%d}}`, keys))
	assert.Equal(t, snapshots(), 0)
}
