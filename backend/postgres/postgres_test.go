package postgres_test

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/postgres"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	server := servertest.StartPostgres(t)
	var n atomic.Int64
	backendtest.RunLister(t, "postgres", server.URL(""))
	backendtest.Run(t, "postgres", func(*testing.T) string { return server.URL(fmt.Sprint("bucket=b", n.Add(1))) })
}

// use opens a store, writes to it and verifies it.
func use(t *testing.T, location string) error {
	s, err := store.Open(t.Context(), location, &store.Options{Buckets: 2})
	if err != nil {
		if strings.Contains(err.Error(), servertest.Password) {
			t.Errorf("the password is in the error %q", err)
		}
		return err
	}
	if err = s.Put(t.Context(), []byte("k"), []byte("v")); err == nil {
		_, err = s.Verify(t.Context())
	}
	return errors.Join(err, s.Close())
}

func expect(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || (err != nil && !strings.Contains(err.Error(), text)) {
		t.Errorf("got error %v, want %q", err, text)
	}
}

func TestSettingsAndNames(t *testing.T) {
	certificates, strangers := servertest.NewCertificates(t), servertest.NewCertificates(t)
	server := servertest.StartPostgres(t, "ssl=on", "ssl_cert_file="+certificates.Cert, "ssl_key_file="+certificates.Key, "synchronous_commit=off")
	plain := strings.Replace(server.URL(""), ":"+servertest.Password, "", 1)

	t.Run("TLS", func(t *testing.T) {
		expect(t, use(t, server.URL("sslmode=verify-full&sslrootcert="+certificates.Cert)), "")
		expect(t, use(t, server.URL("sslmode=verify-full&sslrootcert="+strangers.Cert)), "certificate")
		expect(t, use(t, server.URL("sslmode=sometimes")), "sslmode")
	})
	t.Run("Credentials", func(t *testing.T) {
		expect(t, use(t, strings.Replace(server.URL(""), "@", "-wrong@", 1)), "password authentication failed")
		expect(t, use(t, plain+"password="+servertest.Password), "")
		t.Setenv("PGPASSWORD", servertest.Password)
		expect(t, use(t, plain), "")
	})
	t.Run("NamesStayNames", func(t *testing.T) {
		expect(t, server.Exec(t.Context(), "CREATE TABLE kept (a int); CREATE TABLE other_home (a int)"), "")
		for _, name := range []string{`x"; DROP TABLE kept; --`, `It's $1 %s \ é`, strings.Repeat("n", 40)} {
			expect(t, use(t, server.URL("store="+url.QueryEscape(name))), "")
		}
		expect(t, server.Exec(t.Context(), "SELECT FROM kept"), "")
		expect(t, use(t, server.URL("store="+strings.Repeat("n", 41))), "at most 40 bytes")
		expect(t, use(t, server.URL("store=other")), "something else")
	})
	t.Run("CommitsAreSynchronousWhateverTheDefault", func(t *testing.T) {
		expect(t, use(t, server.URL("store=sync")), "")
		expect(t, server.Exec(t.Context(), `ALTER TABLE sync_home ADD CHECK (current_setting('synchronous_commit') = 'on') NOT VALID`), "")
		expect(t, use(t, server.URL("store=sync")), "")
	})
	t.Run("LostCommitsAreNoticed", func(t *testing.T) {
		driver, err := backend.Lookup("postgres")
		expect(t, err, "")
		b, err := driver.Create(t.Context(), server.URL("bucket=lagging"), backend.Config{})
		if err != nil {
			t.Fatal(err)
		}
		expect(t, b.Apply(t.Context(), nil), "")
		expect(t, server.Exec(t.Context(), "UPDATE ringshard_lagging SET version = 0"), "")
		expect(t, b.Apply(t.Context(), nil), "lost commits")
		expect(t, b.Close(), "")
	})
}
