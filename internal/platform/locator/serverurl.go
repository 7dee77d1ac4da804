package locator

import (
	"cmp"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
)

// A serverURL is a URL taken apart by what its parts say: which server it is (the hosts),
// which data there (the path, and parameters such as store), who logs in, and settings.
type serverURL struct {
	url   url.URL // its RawQuery is not used
	query url.Values
}

var (
	hostParameters = []string{"host", "hostaddr", "port", "service"}
	dataParameters = []string{"store", "dbname", "database"}
	// These can decide the schema, and so which tables are meant.
	scopeParameters = []string{"user", "role", "search_path", "options"}

	defaultPorts = map[string]string{"postgres": "5432", "etcd": "2379"}
)

// isSetting reports whether a parameter says only how to connect.
func isSetting(name string) bool {
	return name != "bucket" && !secretParameter.MatchString(name) &&
		!slices.Contains(hostParameters, name) && !slices.Contains(dataParameters, name) && !slices.Contains(scopeParameters, name)
}

// securesConnection reports whether a parameter is about TLS or the server's proof of identity.
func securesConnection(name string) bool {
	return isSetting(name) && (strings.HasPrefix(name, "ssl") ||
		slices.Contains([]string{"tls", "cacert", "cert", "key", "channel_binding", "require_auth"}, name))
}

func parseServerURL(place string) (serverURL, error) {
	u, err := Parse(place)
	if err != nil {
		return serverURL{}, err
	}
	return serverURL{*u, u.Query()}, nil
}

func (u serverURL) clone() serverURL { return serverURL{u.url, maps.Clone(u.query)} }

// String returns the URL with its passwords.
func (u serverURL) String() string {
	u.url.RawQuery = Encode(u.query)
	return Format(&u.url)
}

// place returns the URL as a manifest would hold it.
func (u serverURL) place() string {
	u = u.clone()
	u.query.Del("bucket")
	return Redact(u.String())
}

func (u serverURL) engine() string { return Engine(u.url.Scheme) }
func (u serverURL) user() string   { return cmp.Or(u.query.Get("user"), u.url.User.Username()) }
func (u serverURL) path() string   { return strings.TrimRight(u.url.Path, "/") }

// server names the server, in the same way for the usual spellings of its hosts.
func (u serverURL) server() string {
	hosts := strings.Split(strings.ToLower(u.url.Host), ",")
	for i, host := range hosts {
		if _, port, err := net.SplitHostPort(host); err == nil && port == defaultPorts[u.engine()] {
			hosts[i] = strings.TrimSuffix(host, ":"+port)
		}
	}
	slices.Sort(hosts)
	for _, name := range hostParameters {
		hosts = append(hosts, u.query.Get(name))
	}
	return u.engine() + "\x00" + strings.Join(hosts, "\x00")
}

// closeness is how much of a stored URL a given one names.
type closeness int

const (
	otherServer    closeness = iota
	sameServer               // but other data
	compatibleData           // it leaves out some of what says which data
	sameData
)

func (u serverURL) closeness(given serverURL) closeness {
	if u.server() != given.server() {
		return otherServer
	}
	result := sameData
	compare := func(stored, given string) {
		if given != stored && given == "" {
			result = min(result, compatibleData)
		} else if given != stored {
			result = sameServer
		}
	}
	compare(u.path(), given.path())
	for _, name := range dataParameters {
		compare(u.query.Get(name), given.query.Get(name))
	}
	return result
}

func (u *serverURL) takeParameters(from serverURL, wanted func(name string) bool) {
	for name, values := range from.query {
		if wanted(name) {
			u.query[name] = values
		}
	}
}

func (u *serverURL) takePasswords(from serverURL) {
	if password, has := from.url.User.Password(); has {
		u.url.User = url.UserPassword(u.url.User.Username(), password)
		u.query.Del("password")
	}
	u.takeParameters(from, secretParameter.MatchString)
}

// at returns a stored URL with all that a given one says in place of its own, without passwords.
func (u serverURL) at(given serverURL) serverURL {
	u = u.clone()
	if u.server() != given.server() {
		u.url.Host = given.url.Host
		for _, name := range hostParameters {
			u.query.Del(name)
		}
	}
	if given.user() != "" && given.user() != u.user() {
		u.url.User = nil
		if name := given.url.User.Username(); name != "" {
			u.url.User = url.User(name)
		}
		u.query.Del("user")
	}
	if given.path() != "" {
		u.url.Path, u.url.RawPath = given.url.Path, given.url.RawPath
		u.query.Del("dbname")
		u.query.Del("database")
	}
	u.takeParameters(given, func(name string) bool { return name != "bucket" && !secretParameter.MatchString(name) })
	return u
}

// target names the tables or keys that a URL leads to, and who reads them.
func (u serverURL) target() string {
	parts := []string{u.server(), u.path(), u.user()}
	for _, name := range slices.Concat(dataParameters, scopeParameters[1:]) {
		parts = append(parts, u.query.Get(name))
	}
	return strings.Join(parts, "\x00")
}

// securedAs reports whether u has every parameter with which another URL secures its connection.
func (u serverURL) securedAs(other serverURL) bool {
	for name, values := range other.query {
		if securesConnection(name) && !slices.Equal(values, u.query[name]) {
			return false
		}
	}
	return true
}
