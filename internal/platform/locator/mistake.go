package locator

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

// serverName matches the ways of naming a server that are not URLs. Taken for a path,
// each would put the data in a new folder, and perhaps a password in its name.
var serverName = regexp.MustCompile(`(?i)` + strings.Join([]string{
	// A URL with something in front of it, or one that has lost a slash or its colon.
	`://`,
	`(^|[/\\:\s"'])(postgres|postgresql|etcd):([/\\?]|.*@)`,
	`^(postgres|postgresql|etcd)//`,
	// A libpq, ODBC or .NET string of keywords; but "host=web1/data" is a path.
	`^[\s"']*(host|hostaddr|port|dbname|database|server|service|user|sslmode)\s*=\s*([^/\\]*$|[/']|[^/\\]*[\s;]\w+\s*=)`,
	`(^|[\s;?&"'])(password|pwd|sslpassword|dbname|sslmode)\s*=`,
	// A URL without its scheme.
	`^[^/\\:@\s]+:[^/\\@]+@[^/\\@]`,
	`^([^/\\:@\s]+@)?([\w.-]+:(2379|5432)|(localhost|\d+\.\d+\.\d+\.\d+):\d+)([,/?]|$)`,
}, "|"))

// holdsPassword matches where a password may begin in such a name.
var holdsPassword = regexp.MustCompile(`(?is)(password|passwd|pwd)\s*=|:.*@`)

// isMistake reports whether a place that is no URL was meant as a server. A folder
// that exists, or whose name starts with "./", is taken at its word.
func isMistake(place string) bool {
	if strings.HasPrefix(place, "./") || !serverName.MatchString(place) {
		return false
	}
	_, err := os.Stat(place)
	return err != nil
}

func checkFolder(place string) error {
	if isMistake(place) {
		return errors.New("the location seems to name a server, but is not a URL: write it as postgres://user@host:5432/database " +
			`or etcd://host:2379/prefix; for a folder of that name, make the folder first`)
	}
	return nil
}

// redactMistake cuts such a name off before its password. Its syntax is unknown, so
// there is no telling where the password ends.
func redactMistake(place string) string {
	if at := holdsPassword.FindStringIndex(place); at != nil && isMistake(place) {
		return place[:at[0]] + "…"
	}
	return place
}

// checkStrayFolder refuses a URL without host or path if the first release, which took
// such a URL for a folder, has left a store under its name.
func checkStrayFolder(home string) error {
	u, err := Parse(Redact(home))
	if !IsURL(home) || err != nil || IsURL(u.String()) {
		return nil //nolint:nilerr // the URL's own faults are reported where it is used
	}
	if _, err := os.Stat(u.String()); err != nil {
		return nil //nolint:nilerr // there is no such folder
	}
	return fmt.Errorf("an earlier release kept this store in the folder %q, and not on the server: open that folder, or rename it", "./"+u.String())
}
