// Package locator handles the folders and server URLs where buckets and manifests
// live, and keeps passwords out of everything that is stored or shown.
package locator

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"regexp"
	"strings"

	"github.com/ringshard/ringshard/backend"
)

var scheme = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]+://`)

// HomeName is the name of the backend that holds a store's manifest and journal on a server.
const HomeName = "home"

// secretParameter matches the query parameters that hold passwords, and their likely misspellings.
var secretParameter = regexp.MustCompile(`(?i)^\s*(ssl)?(password|passwd|pass|pwd)\s*$`)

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
	if hidesPassword(u) {
		return nil, errors.New(`the server URL has a password inside another of its parts: start its parameters with "?", and join them with "&"`)
	}
	return u, nil
}

var passwordSetting = regexp.MustCompile(`(?i)password\s*=`)

// hidesPassword reports whether a wrong separator has put a password where Redact would leave it.
func hidesPassword(u *url.URL) bool {
	for name, values := range u.Query() {
		if !secretParameter.MatchString(name) && passwordSetting.MatchString(name+"="+strings.Join(values, "&")) {
			return true
		}
	}
	return passwordSetting.MatchString(u.Host + u.Path)
}

// Encode writes a query with "%20" for a space, since libpq takes "+" literally.
func Encode(query url.Values) string { return strings.ReplaceAll(query.Encode(), "+", "%20") }

// Format writes a URL. Unlike [url.URL.String], it keeps the "//" of one that has
// neither host nor path, without which it would pass for a folder.
func Format(u *url.URL) string {
	text := u.String()
	if IsURL(text) {
		return text
	}
	return strings.Replace(text, ":", "://", 1)
}

// WithParameter returns a URL with one parameter of its query set.
func WithParameter(place, name, value string) (string, error) {
	u, err := Parse(place)
	if err != nil {
		return "", err
	}
	query := u.Query()
	query.Set(name, value)
	u.RawQuery = Encode(query)
	return Format(u), nil
}

// Redact returns a place without its passwords.
func Redact(place string) string {
	if !IsURL(place) {
		return redactMistake(place)
	}
	u, err := Parse(place)
	if err != nil {
		return Engine(place) + "://…"
	}
	if u.User != nil {
		u.User = url.User(u.User.Username())
	}
	query := u.Query()
	maps.DeleteFunc(query, func(name string, _ []string) bool { return secretParameter.MatchString(name) })
	u.RawQuery = Encode(query)
	return Format(u)
}
