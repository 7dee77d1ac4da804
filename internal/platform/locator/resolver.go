package locator

import (
	"cmp"
	"errors"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A Resolver turns places into the form that a manifest holds, and back. It
// remembers the URLs that it is given, since they have the passwords that a
// manifest lacks and may be more recent than the manifest's.
type Resolver struct {
	home    string
	offered []string // in their stored form

	mu    sync.Mutex
	given []givenURL        // in order: a later one prevails
	moved map[string]string // where stored URLs were found to be now
}

// A givenURL is a URL as the user wrote it, with any passwords.
type givenURL struct {
	serverURL
	// opening marks one that came with the opening of the store. Any other is the
	// destination of a move, and says nothing about the buckets that exist.
	opening bool
}

// NewResolver returns a resolver for the store at home.
func NewResolver(home string) (*Resolver, error) {
	if home == "" {
		return nil, errors.New("no location: give a folder or a server URL")
	}
	if err := checkStrayFolder(home); err != nil {
		return nil, err
	}
	r := &Resolver{moved: map[string]string{}}
	var err error
	r.home, err = r.absolute(home, true)
	return r, err
}

// Honour takes the places that a store is opened with. The URLs among them supply
// passwords and parameters to [Resolver.Unlock], and addresses to [Resolver.Follow].
func (r *Resolver) Honour(places []string) error {
	for _, place := range places {
		if _, err := r.absolute(place, true); err != nil {
			return err
		}
	}
	return nil
}

// Offer takes those of the honoured places that may have new buckets. It comes before any other use.
func (r *Resolver) Offer(places []string) (err error) {
	r.offered, err = r.Stored(places)
	return err
}

// Offered returns the stored form of what Offer was given.
func (r *Resolver) Offered() []string { return r.offered }

// Home returns the store's absolute path, or its URL without a password.
func (r *Resolver) Home() string { return r.home }

// Absolute returns an absolute path, or a URL without its password.
func (r *Resolver) Absolute(place string) (string, error) { return r.absolute(place, false) }

func (r *Resolver) absolute(place string, opening bool) (string, error) {
	if place == "" {
		return "", errors.New("an empty location: give a folder or a server URL")
	}
	if !IsURL(place) {
		if err := checkFolder(place); err != nil {
			return "", err
		}
		return filepath.Abs(place)
	}
	u, err := parseServerURL(place)
	if err != nil {
		return "", err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	same := func(g givenURL) bool { return g.String() == u.String() }
	if !opening && slices.ContainsFunc(r.given, func(g givenURL) bool { return g.opening && same(g) }) {
		return Redact(place), nil
	}
	r.given = append(slices.DeleteFunc(r.given, same), givenURL{u, opening})
	return Redact(place), nil
}

// Stored returns places as a manifest holds them. A folder inside the store's
// becomes relative, so that the store can be renamed; the home itself is "".
func (r *Resolver) Stored(places []string) ([]string, error) {
	var stored []string
	for _, given := range places {
		place, err := r.Absolute(given)
		if err != nil {
			return nil, err
		}
		if place == r.home {
			place = ""
		} else if rel, err := filepath.Rel(r.home, place); err == nil && !IsURL(place) && filepath.IsLocal(rel) {
			place = filepath.ToSlash(rel)
		}
		stored = append(stored, place)
	}
	return stored, nil
}

// Resolve returns the absolute path or password-free URL of a stored place.
func (r *Resolver) Resolve(stored string) string {
	switch {
	case stored == "":
		return r.home
	case IsURL(stored):
		r.mu.Lock()
		defer r.mu.Unlock()
		return cmp.Or(r.moved[stored], stored)
	case filepath.IsAbs(stored):
		return stored
	}
	return filepath.Join(r.home, filepath.FromSlash(stored))
}

// Same reports whether two stored places are one, whatever links or parameters they differ in.
func (r *Resolver) Same(a, b string) bool {
	a, b = r.Resolve(a), r.Resolve(b)
	if !IsURL(a) || !IsURL(b) {
		return !IsURL(a) && !IsURL(b) && disk.RealPath(a) == disk.RealPath(b)
	}
	first, err := parseServerURL(a)
	second, other := parseServerURL(b)
	return err == nil && other == nil && first.closeness(second) > sameServer
}

// Locate returns the location of a backend at a stored place, without a password.
func (r *Resolver) Locate(stored, name, engine string) (string, error) {
	place := r.Resolve(stored)
	if !IsURL(place) {
		return filepath.Join(place, name+"."+engine), nil
	}
	server, err := Server(place)
	if err != nil {
		return "", err
	}
	return server.Locate(place, name)
}

// Unlock returns the URL to connect to for a location: it has the passwords that were
// given for its server, and the parameters that were given at the opening in place of
// the stored ones. A parameter that is left out keeps its stored value.
func (r *Resolver) Unlock(location string) string {
	stored, err := parseServerURL(location)
	if !IsURL(location) || err != nil {
		return location
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	u := stored.clone()
	// The closer a given URL is to the location, the later it has its say.
	for _, closeness := range []closeness{sameServer, compatibleData, sameData} {
		for _, g := range r.given {
			if stored.closeness(g.serverURL) != closeness {
				continue
			}
			switch {
			case !g.opening:
			case closeness == sameServer, closeness == compatibleData && g.place() == r.home:
				u.takeParameters(g.serverURL, func(name string) bool { return securesConnection(name) && !stored.query.Has(name) })
			default:
				u.takeParameters(g.serverURL, isSetting)
			}
			if g.user() == stored.user() {
				u.takePasswords(g.serverURL)
			}
		}
	}
	// The home and the destination of a move keep all that they say themselves.
	if stored.place() == r.home || slices.ContainsFunc(r.given, func(g givenURL) bool { return !g.opening && g.place() == stored.place() }) {
		u.takeParameters(stored, isSetting)
	}
	return u.String()
}
