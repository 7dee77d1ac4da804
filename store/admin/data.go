package admin

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/store"
)

// maxSelection has room for three bounds and a cursor, each of the longest key.
const maxSelection = 256 << 10

var errNoValue = errors.New(`there is no "value": give it in base64, or "" for an empty one`)

// dataRoutes read and write keys. Keys travel in bodies and never in URLs, which proxies
// cut short and logs keep.
type dataRoutes struct{ view dataview.View }

func (d dataRoutes) route(w http.ResponseWriter, r *http.Request, route string) error {
	if d.view == nil {
		return adminwire.ErrDataOff
	}
	// A load takes as long as its sender has items.
	_ = control(w).SetReadDeadline(time.Time{})
	switch route {
	case "GET data":
		return answer(w, http.StatusOK, adminwire.DataKind{Records: d.view.Records()})
	case "POST data/get":
		return exchange(w, r, maxSelection, func(in adminwire.Key) (adminwire.Item, error) {
			item, err := d.view.Get(r.Context(), in.Key)
			return adminwire.ItemOf(item), err
		})
	case "POST data/put":
		return exchange(w, r, adminwire.MaxItem, func(in adminwire.Put) (done struct{}, err error) {
			if in.Value == nil {
				return done, errNoValue
			}
			return done, d.view.Put(r.Context(), in.Key, in.Value, in.TTL)
		})
	case "POST data/append":
		return exchange(w, r, adminwire.MaxItem, func(in adminwire.Append) (out adminwire.Appended, err error) {
			if in.Value == nil {
				return out, errNoValue
			}
			out.ID, err = d.view.Append(r.Context(), in.Value)
			return out, err
		})
	case "POST data/delete":
		return exchange(w, r, maxSelection, func(in adminwire.Key) (done struct{}, err error) {
			return done, d.view.Delete(r.Context(), in.Key)
		})
	case "POST data/delete-range":
		return exchange(w, r, maxSelection, func(in adminwire.DeleteRange) (done struct{}, err error) {
			keys, err := in.Range()
			if err != nil {
				return done, err
			}
			return done, d.view.DeleteRange(r.Context(), keys)
		})
	case "POST data/scan":
		return d.scan(w, r)
	case "POST data/load":
		return d.load(w, r)
	}
	return fmt.Errorf("%w: use GET on data, or POST on data/get, put, append, delete, delete-range, scan or load", adminwire.ErrNoRoute)
}

// exchange answers a request of at most limit bytes with what call makes of it.
func exchange[In, Out any](w http.ResponseWriter, r *http.Request, limit int64, call func(In) (Out, error)) error {
	in, err := read[In](w, r, limit)
	if err != nil {
		return err
	}
	out, err := call(in)
	if err != nil {
		return err
	}
	return answer(w, http.StatusOK, out)
}

// scan holds one item at a time, and goes no faster than its client reads.
func (d dataRoutes) scan(w http.ResponseWriter, r *http.Request) error {
	request, err := read[adminwire.Scan](w, r, maxSelection)
	if err != nil {
		return err
	}
	query, err := request.Query()
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/jsonl")
	out := bufio.NewWriterSize(w, 64<<10)
	var end adminwire.ScanEnd
	end.More, err = d.view.Scan(r.Context(), query, func(item store.Item) error {
		line := adminwire.ScanLine{Item: adminwire.ItemOf(item)}
		if end.Items++; query.KeysOnly {
			line.Value = nil
		}
		return adminwire.WriteLine(out, line)
	})
	if err != nil && end.Items == 0 {
		return err
	}
	end.Failure, _ = adminwire.Fail(err, http.StatusInternalServerError)
	if errors.Join(err, adminwire.WriteLine(out, adminwire.ScanLine{End: &end}), out.Flush()) != nil {
		cutOff(w, r)
	}
	return nil
}

func (d dataRoutes) load(w http.ResponseWriter, r *http.Request) error {
	stored, err := d.view.LoadItems(r.Context(), func(yield func(store.Item, error) bool) {
		lines, number := adminwire.Lines(r.Body), 1
		for ; lines.Scan(); number++ {
			if len(bytes.TrimSpace(lines.Bytes())) == 0 {
				continue
			}
			item, err := decode[adminwire.Item](bytes.NewReader(lines.Bytes()))
			if err == nil && item.Value == nil {
				err = errNoValue
			}
			if err != nil {
				err = fmt.Errorf("line %d: %w", number, err)
			}
			if !yield(item.Item(), err) {
				return
			}
		}
		if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
			yield(store.Item{}, fmt.Errorf("line %d: %w: a value may have %d MiB", number, store.ErrTooLarge, store.MaxValueSize>>20))
		} else if err != nil {
			yield(store.Item{}, err)
		}
	})
	failure, status := adminwire.Fail(err, http.StatusBadRequest)
	if failure == nil {
		return answer(w, status, adminwire.Loaded{Stored: stored})
	}
	// A client that is still sending would see a broken connection, and not the cause.
	_, _ = io.CopyN(io.Discard, r.Body, 2*adminwire.MaxItem)
	failure.Stored = stored
	return answer(w, status, failure)
}
