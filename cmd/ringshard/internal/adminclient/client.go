// Package adminclient calls the admin handler of a running service.
package adminclient

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const (
	maxAnswer = 1 << 30 // room for a report of 10,000 of the longest keys
	pollEvery = 100 * time.Millisecond
	// quick bounds the calls that do no work on the store.
	quick = 30 * time.Second
	// statsPatience leaves Stats the time for a checkpoint that is under way.
	statsPatience = 5 * time.Minute
	// proxyPatience is how long a GET is repeated while a proxy cannot reach the service.
	proxyPatience = 10 * time.Second
)

// A Client calls the handler that a service has mounted at URL.
type Client struct {
	URL, Token string
}

// A redirect could turn a POST into a GET, or take the token elsewhere.
var web = &http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

// errBehindProxy is a proxy's word that the service is down, slow or overloaded.
var errBehindProxy = fmt.Errorf("%w: a proxy cannot reach the service, or the service is overloaded", store.ErrUnavailable)

var proxyStatuses = []int{http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout}

// send returns the body of a successful answer. It repeats only a GET, since any other request may have taken effect.
func (c Client) send(ctx context.Context, method, route string, body []byte) (io.ReadCloser, error) {
	pauses := &backoff.ExponentialBackOff{InitialInterval: pollEvery, Multiplier: 2, MaxInterval: time.Second}
	return backoff.Retry(ctx, func() (io.ReadCloser, error) {
		answer, err := c.sendOnce(ctx, method, route, body)
		if err != nil && (method != http.MethodGet || !errors.Is(err, errBehindProxy)) {
			return nil, backoff.Permanent(err)
		}
		return answer, err
	}, backoff.WithBackOff(pauses), backoff.WithMaxElapsedTime(proxyPatience))
}

func (c Client) sendOnce(ctx context.Context, method, route string, body []byte) (io.ReadCloser, error) {
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimRight(c.URL, "/")+"/"+route, bytes.NewReader(body))
	if err != nil {
		return nil, errors.New("the service's URL is not valid: write it as http://host:port/path")
	}
	request.Header.Set("Content-Type", "application/json")
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	response, err := web.Do(request)
	if wrapped := (*url.Error)(nil); errors.As(err, &wrapped) {
		return nil, fmt.Errorf("reach %s: %w", request.URL.Redacted(), wrapped.Err)
	} else if err != nil {
		return nil, err
	}
	if response.StatusCode/100 == 2 {
		return response.Body, nil
	}
	defer func() { _ = response.Body.Close() }()
	var failure adminwire.Failure
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(&failure) == nil && failure.Message != "" {
		return nil, &failure
	}
	answered := fmt.Sprintf("%s answered %s", request.URL.Redacted(), response.Status)
	switch status := response.StatusCode; {
	case slices.Contains(proxyStatuses, status):
		return nil, fmt.Errorf("%s: %w", answered, errBehindProxy)
	case status == http.StatusRequestEntityTooLarge:
		return nil, fmt.Errorf("%s: a proxy before the service refuses a request of %d bytes: raise its limit", answered, len(body))
	case status == http.StatusUnauthorized, status == http.StatusForbidden:
		return nil, fmt.Errorf("%s: something before the admin handler refuses access, or this is not its URL", answered)
	}
	return nil, fmt.Errorf("%s: give the URL at which the service mounts its admin handler", answered)
}

// marks names a member that a route's answer always has. Many services answer any path with
// some JSON, and without this a mistyped URL would pass for a write that was made, or a store
// that is sound. The data routes that answer {} are called only once "data" has answered.
var marks = map[string]string{
	"status": "digest", "verify": "digest", "plan": "transfers", "start": "progress", "move": "progress",
	"throttle": "running", "stop": "running", "data": "records", "data/get": "value", "data/append": "id", "data/load": "stored",
	"archive/renew": "renewed",
}

// A skipped is a JSON value that is not kept.
type skipped struct{}

func (*skipped) UnmarshalJSON([]byte) error { return nil }

func checkMark(route string, answer []byte) error {
	mark, marked := marks[route]
	if !marked {
		return nil
	}
	var members map[string]skipped
	err := json.Unmarshal(answer, &members)
	if _, found := members[mark]; err == nil && !found {
		return fmt.Errorf("it has no %q", mark)
	}
	return err
}

func call[Out any](ctx context.Context, c Client, method, route string, body []byte) (out Out, err error) {
	answer, err := c.send(ctx, method, route, body)
	if err != nil {
		return out, err
	}
	defer func() { _ = answer.Close() }()
	route, _, _ = strings.Cut(route, "?")
	text, err := io.ReadAll(io.LimitReader(answer, maxAnswer))
	if err != nil {
		return out, fmt.Errorf("the answer to %s broke off: %w", route, err)
	}
	if err := cmp.Or(checkMark(route, text), json.Unmarshal(text, &out)); err != nil {
		return out, fmt.Errorf("the answer to %s is not an admin handler's (%w): give the URL at which the service mounts that", route, err)
	}
	return out, nil
}

func post[Out, In any](ctx context.Context, c Client, route string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return call[Out](ctx, c, http.MethodPost, route, body)
}

func request(move rebalance.Move, options *rebalance.Options) adminwire.Request {
	if options == nil {
		return adminwire.Request{Move: move}
	}
	return adminwire.Request{Move: move, Options: *options}
}

// Stats is the store's Stats.
func (c Client) Stats(ctx context.Context) (store.Stats, error) {
	ctx, cancel := context.WithTimeout(ctx, statsPatience)
	defer cancel()
	return call[store.Stats](ctx, c, http.MethodGet, "status", nil)
}

// Plan is the store's Plan.
func (c Client) Plan(ctx context.Context, move rebalance.Move, options *rebalance.Options) (rebalance.Plan, error) {
	return post[rebalance.Plan](ctx, c, "plan", request(move, options))
}

// Start starts a move, which goes on in the service.
func (c Client) Start(ctx context.Context, move rebalance.Move, options *rebalance.Options) (adminwire.Run, error) {
	return post[adminwire.Run](ctx, c, "start", request(move, options))
}

// Rebalance starts a move and follows it. As with a store, cancelling ctx stops it.
func (c Client) Rebalance(ctx context.Context, move rebalance.Move, options *rebalance.Options) (rebalance.Report, error) {
	var report rebalance.Report
	run, err := c.Start(ctx, move, options)
	if err == nil {
		report, err = c.follow(ctx, run, request(move, options).Progress)
	}
	if err == nil || ctx.Err() == nil {
		return report, err
	}
	if _, err := c.Stop(context.WithoutCancel(ctx)); err != nil {
		return rebalance.Report{}, fmt.Errorf("the move may still be running: %w", err)
	}
	return rebalance.Report{}, ctx.Err()
}

// Throttle is the store's SetMoveRate.
func (c Client) Throttle(ctx context.Context, rate int64) (adminwire.Applied, error) {
	ctx, cancel := context.WithTimeout(ctx, quick)
	defer cancel()
	return post[adminwire.Applied](ctx, c, "throttle", adminwire.Throttle{Rate: &rate})
}

// Stop is the store's StopMove.
func (c Client) Stop(ctx context.Context) (adminwire.Applied, error) {
	ctx, cancel := context.WithTimeout(ctx, quick)
	defer cancel()
	return call[adminwire.Applied](ctx, c, http.MethodPost, "stop", nil)
}

// Verify is the store's Verify.
func (c Client) Verify(ctx context.Context) (store.VerifyReport, error) {
	verdict, err := call[struct {
		store.VerifyReport
		adminwire.Outcome
	}](ctx, c, http.MethodPost, "verify", nil)
	if err == nil {
		err = verdict.Failure.Err()
	}
	return verdict.VerifyReport, err
}

// RenewArchive is the store's RenewArchive.
func (c Client) RenewArchive(ctx context.Context) error {
	_, err := call[skipped](ctx, c, http.MethodPost, "archive/renew", nil)
	return err
}

// Backup is the store's Backup. It checks the stream as it passes.
func (c Client) Backup(ctx context.Context, w io.Writer) error {
	body, err := c.send(ctx, http.MethodGet, "backup", nil)
	if err != nil {
		return err
	}
	defer func() { _ = body.Close() }()
	in, err := backupfile.NewReader(io.TeeReader(body, w))
	if err == nil {
		_, err = in.Each(func(backend.Op) error { return nil })
	}
	if errors.Is(err, store.ErrCorrupt) { // of the stream, which need not mean of the store
		return errors.New("the backup broke off: the service's log has the cause, unless that lies on the way here")
	}
	return err
}
