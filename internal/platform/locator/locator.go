// Package locator handles the folders and server URLs where buckets and manifests
// live, and keeps passwords out of everything that is stored or shown.
package locator

import (
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"sync"

	"github.com/ringshard/ringshard/backend"
)

var scheme = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]+://`)

// secretParameters are the query parameters that hold passwords.
var secretParameters = []string{"password", "sslpassword"}

// IsURL tells a server from a folder.
func IsURL(place string) bool { return scheme.MatchString(place) }

// Engine returns the name of the engine that serves a URL.
func Engine(place string) string {
	name, _, _ := strings.Cut(place, "://")
	if name = strings.ToLower(name); name == "postgresql" {
		return "postgres"
	}
	return name
}

// Server returns the driver for a URL.
func Server(place string) (backend.Server, error) {
	driver, err := backend.Lookup(Engine(place))
	if err != nil {
		return nil, err
	}
	server, ok := driver.(backend.Server)
	if !ok {
		return nil, fmt.Errorf("engine %s keeps buckets in folders: give a path, not a URL", Engine(place))
	}
	return server, nil
}

// Parse parses a URL. Its error does not repeat the URL, which may hold a password.
func Parse(place string) (*url.URL, error) {
	u, err := url.Parse(place)
	if err == nil {
		_, err = url.ParseQuery(u.RawQuery)
	}
	// An unescaped "/", "?" or "#" in a password pushes the rest of it out of the user part.
	if err != nil || strings.Contains(u.EscapedPath(), "@") || strings.Contains(place, "#") || (u.User == nil && strings.Contains(u.RawQuery, "@")) {
		return nil, errors.New("the server URL is not valid: write it as ENGINE://user:password@host:port/path, with special characters percent-encoded")
	}
	return u, nil
}

// Encode writes a query with "%20" for a space, since libpq takes "+" literally.
func Encode(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

// WithParameter returns a URL with one parameter of its query set.
func WithParameter(place, name, value string) (string, error) {
	u, err := Parse(place)
	if err != nil {
		return "", err
	}
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = Encode(query)
	return u.String(), nil
}

// Redact returns a place without its passwords.
func Redact(place string) string {
	if !IsURL(place) {
		return place
	}
	u, err := Parse(place)
	if err != nil {
		return Engine(place) + "://…"
	}
	if u.User != nil {
		u.User = url.User(u.User.Username())
	}
	query := u.Query()
	for _, name := range secretParameters {
		query.Del(name)
	}
	u.RawQuery = Encode(query)
	return u.String()
}

// A Resolver turns places into the form that a manifest holds, and back. It
// remembers the passwords that it strips, by server and user.
type Resolver struct {
	home string

	mu      sync.Mutex
	secrets map[string]*url.URL
}

// NewResolver returns a resolver for the store at home.
func NewResolver(home string) (*Resolver, error) {
	if home == "" {
		return nil, errors.New("no location: give a folder or a server URL")
	}
	r := &Resolver{secrets: map[string]*url.URL{}}
	var err error
	r.home, err = r.Absolute(home)
	return r, err
}

// Home returns the store's absolute path, or its URL without a password.
func (r *Resolver) Home() string { return r.home }

// Absolute returns an absolute path, or a URL without its password.
func (r *Resolver) Absolute(place string) (string, error) {
	if !IsURL(place) {
		return filepath.Abs(place)
	}
	u, err := Parse(place)
	if err != nil {
		return "", err
	}
	if _, has := u.User.Password(); has || u.Query().Has("password") || u.Query().Has("sslpassword") {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.secrets[account(u)] = u
	}
	return Redact(place), nil
}

func account(u *url.URL) string {
	return strings.Join([]string{u.Scheme, u.User.Username(), u.Host, u.Query().Get("user"), u.Query().Get("host")}, "\x00")
}

// Stored returns places as a manifest holds them. A folder inside the store's
// becomes relative, so that the store can be renamed; the home itself is "".
func (r *Resolver) Stored(places []string) ([]string, error) {
	var stored []string
	for _, given := range places {
		if given == "" {
			return nil, errors.New("an empty location: give a folder or a server URL")
		}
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
	case IsURL(stored) || filepath.IsAbs(stored):
		return stored
	}
	return filepath.Join(r.home, filepath.FromSlash(stored))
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

// Unlock puts back into a location the passwords that were given for its server.
func (r *Resolver) Unlock(location string) string {
	u, err := Parse(location)
	if !IsURL(location) || err != nil {
		return location
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	secret := r.secrets[account(u)]
	if secret == nil {
		return location
	}
	u.User = secret.User
	query := u.Query()
	for _, name := range secretParameters {
		if secret.Query().Has(name) {
			query.Set(name, secret.Query().Get(name))
		}
	}
	u.RawQuery = Encode(query)
	return u.String()
}
