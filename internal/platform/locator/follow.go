package locator

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
)

// Follow finds out where the servers of a manifest are now, so that [Resolver.Resolve]
// leads there. It takes each stored place with the name of one bucket that is in it.
//
// A URL that was given at the opening may be a server's new address, or only a place
// for future buckets. So it replaces a stored URL only if it holds that bucket, whose
// name is unique to its store. The caller still checks that each bucket is up to date.
func (r *Resolver) Follow(ctx context.Context, logger *slog.Logger, buckets map[string]string) error {
	f := follower{Resolver: r, logger: logger, failed: map[string]error{}, known: map[string]bool{}}
	stored := map[string]serverURL{}
	for place := range buckets {
		if u, err := parseServerURL(place); IsURL(place) && err == nil {
			stored[place], f.known[u.target()] = u, true
		}
	}
	if home, err := parseServerURL(r.home); IsURL(r.home) && err == nil {
		f.known[home.target()] = true
	}
	for _, place := range slices.Sorted(maps.Keys(stored)) {
		now, err := f.find(ctx, stored[place], buckets[place])
		if err != nil {
			return err
		}
		if now != "" {
			logger.Info("ringshard: found buckets at a URL that was given", "stored", place, "url", now)
			r.mu.Lock()
			r.moved[place] = now
			r.mu.Unlock()
		}
	}
	return nil
}

type follower struct {
	*Resolver
	logger *slog.Logger
	known  map[string]bool  // the targets that the store is known to use, for whichever purpose
	failed map[string]error // by target, so that a server that is down costs one wait
}

// candidates returns the URLs that may replace a stored one. Those that are preferred
// to it are the ones that have no other explanation.
func (f *follower) candidates(stored serverURL) (preferred, others []serverURL) {
	f.mu.Lock()
	defer f.mu.Unlock()
	confirmed := false
	seen := map[string]bool{stored.target(): true}
	for _, g := range slices.Backward(f.given) {
		if !g.opening || g.engine() != stored.engine() {
			continue
		}
		candidate := stored.at(g.serverURL)
		confirmed = confirmed || candidate.target() == stored.target()
		switch {
		case seen[candidate.target()]:
		case f.known[g.target()] || f.known[candidate.target()]:
			others = append(others, candidate)
		default:
			preferred = append(preferred, candidate)
		}
		seen[candidate.target()] = true
	}
	if confirmed {
		return nil, append(preferred, others...)
	}
	return preferred, others
}

// find returns the URL that replaces a stored one, or "" if none does.
func (f *follower) find(ctx context.Context, stored serverURL, bucket string) (string, error) {
	preferred, others := f.candidates(stored)
	var refusal error // of the first preferred URL that could not say whether it has the bucket
	for _, candidate := range preferred {
		err := f.probe(ctx, candidate, bucket)
		switch {
		case err == nil:
			return candidate.place(), nil
		case errors.Is(err, backend.ErrNotExist):
			continue
		}
		err = fmt.Errorf("look for buckets at %s: %w", candidate.place(), err)
		// It may be the same server, which must then not be reached in a less secure way.
		if used, _ := parseServerURL(f.Unlock(stored.String())); ctx.Err() != nil || !used.securedAs(candidate) {
			return "", err
		}
		f.logger.Warn("ringshard: a URL that was given does not work", "error", err)
		refusal = cmp.Or(refusal, err)
	}
	if refusal == nil && len(others) == 0 {
		return "", nil
	}
	failure := f.probe(ctx, stored, bucket)
	if failure == nil {
		return "", nil
	}
	for _, candidate := range others {
		if f.probe(ctx, candidate, bucket) == nil {
			return candidate.place(), nil
		}
	}
	if refusal != nil { // it is the likelier cause, and no reason to call the store damaged
		return "", fmt.Errorf("%w; at the stored %s: %s", refusal, stored.place(), failure.Error())
	}
	return "", nil // opening the bucket will report the failure
}

// probe returns nil if a bucket is at a URL, and [backend.ErrNotExist] if it is not.
func (f *follower) probe(ctx context.Context, at serverURL, bucket string) error {
	if err := f.failed[at.target()]; err != nil {
		return err
	}
	server, err := Server(at.place())
	if err != nil {
		return err
	}
	location, err := server.Locate(at.place(), bucket)
	if err != nil {
		return err
	}
	b, err := server.Open(ctx, f.Unlock(location), backend.Config{ReadOnly: true})
	switch {
	case err == nil:
		return b.Close()
	case errors.Is(err, backend.ErrCorrupt): // it is there, and its opener will say what is wrong
		return nil
	case errors.Is(err, backend.ErrUnavailable):
		f.failed[at.target()] = err
	}
	return err
}
