package adminclient

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"time"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A load goes in requests of about this size. Each is answered once it is durable, so a
// broken connection leaves little in doubt, and a proxy need not hold the whole load.
const loadPiece = 4 << 20

// Data returns the service's store, or [adminwire.ErrDataOff].
func (c Client) Data(ctx context.Context) (dataview.View, error) {
	ctx, cancel := context.WithTimeout(ctx, quick)
	defer cancel()
	kind, err := call[adminwire.DataKind](ctx, c, http.MethodGet, "data", nil)
	if errors.Is(err, adminwire.ErrNoRoute) {
		// Either the URL is wrong, or the handler is older than the data routes.
		if _, failure := c.Stats(ctx); failure == nil {
			err = fmt.Errorf("%w, which takes a newer ringshard than it was built with", adminwire.ErrDataOff)
		}
	}
	if err != nil {
		return nil, err
	}
	return remote{c, kind.Records}, nil
}

type remote struct {
	Client
	records bool
}

func (r remote) Records() bool { return r.records }

func (r remote) Get(ctx context.Context, key []byte) (store.Item, error) {
	item, err := post[adminwire.Item](ctx, r.Client, "data/get", adminwire.Key{Key: key})
	return item.Item(), err
}

func (r remote) Put(ctx context.Context, key, value []byte, ttl time.Duration) error {
	_, err := post[struct{}](ctx, r.Client, "data/put", adminwire.Put{Key: key, Value: adminwire.Present(value), TTL: ttl})
	return err
}

func (r remote) Append(ctx context.Context, value []byte) (shard.Label, error) {
	appended, err := post[adminwire.Appended](ctx, r.Client, "data/append", adminwire.Append{Value: adminwire.Present(value)})
	return appended.ID, err
}

func (r remote) Delete(ctx context.Context, key []byte) error {
	_, err := post[struct{}](ctx, r.Client, "data/delete", adminwire.Key{Key: key})
	return err
}

func (r remote) DeleteRange(ctx context.Context, keys store.Range) error {
	_, err := post[struct{}](ctx, r.Client, "data/delete-range", adminwire.DeleteRangeOf(keys))
	return err
}

func (r remote) Scan(ctx context.Context, q dataview.Query, visit func(store.Item) error) (more string, err error) {
	request, err := json.Marshal(adminwire.ScanOf(q))
	if err != nil {
		return "", err
	}
	body, err := r.send(ctx, http.MethodPost, "data/scan", request)
	if err != nil {
		return "", err
	}
	defer func() { _ = body.Close() }()
	lines, items := adminwire.Lines(body), int64(0)
	for ; lines.Scan(); items++ {
		var line adminwire.ScanLine
		if err = json.Unmarshal(lines.Bytes(), &line); err != nil {
			break
		}
		switch end := line.End; {
		case end != nil && end.Failure == nil && end.Items != items:
			return "", fmt.Errorf("the service sent %d items, and %d arrived", end.Items, items)
		case end != nil:
			return end.More, end.Failure.Err()
		}
		if err := visit(line.Item.Item()); err != nil {
			return "", err
		}
	}
	return "", fmt.Errorf("the scan broke off after %d items: %w", items, cmp.Or(lines.Err(), err, io.ErrUnexpectedEOF))
}

func (r remote) LoadItems(ctx context.Context, items iter.Seq2[store.Item, error]) (stored int64, err error) {
	piece := new(bytes.Buffer)
	flush := func() error {
		body := piece.Bytes()
		piece = new(bytes.Buffer) // the transport may read a body even after its answer has come
		loaded, err := call[adminwire.Loaded](ctx, r.Client, http.MethodPost, "data/load", body)
		if failure := (*adminwire.Failure)(nil); errors.As(err, &failure) {
			loaded.Stored = failure.Stored
		}
		stored += loaded.Stored
		return err
	}
	for item, failure := range items {
		if err = failure; err == nil {
			err = adminwire.WriteLine(piece, adminwire.ItemOf(item))
		}
		if err != nil {
			break
		}
		if piece.Len() >= loadPiece {
			if err := flush(); err != nil {
				return stored, err
			}
		}
	}
	err = cmp.Or(flush(), err)
	return stored, err
}
