package locator_test

import (
	"os"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAServerNeverBecomesAFolderOrShowsItsPassword(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, place := range []string{
		"host=db port=5432 password=hunter2", "dbname=orders", "host=/run/postgresql", "password = 'hunter2 x' user=app",
		"Server=db;Pwd=hunter2", "jdbc:postgresql://db/orders?password=hunter2", " etcd://app:hunter2@db/orders",
		`"postgres://app:hunter2@db"`, "postgres:/app:hunter2@db/orders", "data/etcd:/app:hunter2@db", "postgres//app:hunter2@db",
		"app:hunter2@db/orders", "etcd1:2379,etcd2:2379/orders", "localhost:5433",
		"postgres://db/orders&password=hunter2", "postgres://db/orders?store=x?password=hunter2", "etcd://app:hun/ter2@db/orders",
	} {
		_, err := locator.NewResolver(place)
		if err == nil {
			t.Errorf("%q was accepted", place)
		} else if shown := locator.Redact(place) + err.Error(); strings.Contains(shown, "ter2") {
			t.Errorf("%q is shown as %q", place, shown)
		}
	}
	for place, want := range map[string]string{
		"postgres://":                       "postgres://",
		"postgres://?store=x&password=a":    "postgres://?store=x",
		"POSTGRES://app:a@db?Password=a":    "postgres://app@db",
		"postgresql:///db?host=%2Frun%2Fpg": "postgresql:///db?host=%2Frun%2Fpg",
	} {
		assert.Equal(t, assert.Must(locator.NewResolver(place))(t).Home(), want)
	}
}

func TestAFolderWithAnOddNameIsStillAFolder(t *testing.T) {
	t.Chdir(t.TempDir())
	assert.Is(t, os.Mkdir("dbname=orders", 0o700), nil)
	for _, place := range []string{"dbname=orders", "./host=db", "host=web1/data", "year=2026", "postgres", "etcd/data", "me@work", "12:30", `C:\me@work`} {
		assert.Equal(t, locator.IsURL(assert.Must(locator.NewResolver(place))(t).Home()), false)
		assert.Equal(t, locator.Redact(place), place)
	}
}

func TestAStoreThatWasLeftInAFolderIsNotStartedAnew(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.Mkdir("postgres:?store=x", 0o700); err != nil {
		t.Skip(err)
	}
	assert.Says(t, assert.ErrorOf(locator.NewResolver("postgres://?store=x")), "./postgres:?store=x")
}

func TestAGivenURLSuppliesPasswordsAndSettingsToItsOwnServer(t *testing.T) {
	const stored = "postgres://app@a,b/db?sslmode=verify-ca&store=x"
	for given, want := range map[string]string{
		"postgres://app:pw@a,b":                                  "postgres://app:pw@a,b/db?sslmode=verify-ca&store=x",
		"postgresql://app:pw@b:5432,a:5432/db?sslmode=require":   "postgres://app:pw@a,b/db?sslmode=require&store=x",
		"postgres://app@a,b/db?store=x&timeout=1s&search_path=s": "postgres://app@a,b/db?sslmode=verify-ca&store=x&timeout=1s",
		"postgres://app:pw@a,b/db?store=y&sslmode=disable":       "postgres://app:pw@a,b/db?sslmode=verify-ca&store=x",
		"postgres://other:pw@a,b/db?store=x":                     stored,
		"postgres://app:pw@c/db?store=x&sslmode=disable":         stored,
	} {
		r := assert.Must(locator.NewResolver("folder"))(t)
		assert.Is(t, r.Honour([]string{given}), nil)
		assert.Equal(t, r.Unlock(stored), want)
	}

	// A move's destination changes no setting of the buckets that exist, and keeps its own.
	r := assert.Must(locator.NewResolver("folder"))(t)
	assert.Is(t, r.Honour([]string{stored}), nil)
	destination := assert.Must(r.Absolute("postgres://app@a,b/db?sslmode=verify-full&store=x"))(t)
	assert.Equal(t, r.Unlock(stored), stored)
	assert.Equal(t, r.Unlock(destination), destination)
}
