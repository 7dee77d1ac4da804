// Command ringshard creates, fills, rebalances, verifies and backs up stores.
// Run "ringshard help" for its verbs.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	_ "github.com/ringshard/ringshard/backend/badger"
	_ "github.com/ringshard/ringshard/backend/etcd"
	_ "github.com/ringshard/ringshard/backend/pebble"
	_ "github.com/ringshard/ringshard/backend/postgres"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/store"
)

const exitFailed, exitUsage, exitDamage = 1, 2, 3

// A usageError is a fault in the command line itself.
type usageError struct{ error }

func misuse(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// An app holds the flags that every verb has.
type app struct {
	json      bool
	partial   bool
	memory    size
	servers   []string
	tokenFile string
	parsed    bool // cobra has accepted the command line
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C kills
	var a app
	if command, err := a.root().ExecuteContextC(ctx); err != nil {
		os.Exit(a.explain(command, err))
	}
}

// explain prints an error, and returns its exit status.
func (a *app) explain(command *cobra.Command, err error) int {
	text, status := strings.TrimSpace(err.Error()), exitFailed
	if cause := context.Cause(command.Context()); cause != nil {
		text = strings.ReplaceAll(text, context.Canceled.Error(), "interrupted")
	}
	switch {
	case !a.parsed || errors.As(err, new(usageError)):
		text, status = fmt.Sprintf("%s\nSee '%s --help'.", text, command.CommandPath()), exitUsage
	case errors.Is(err, store.ErrCorrupt):
		status = exitDamage
	case errors.Is(err, store.ErrNoStore):
		text += "; check the location, or create a store with 'ringshard init'"
	case errors.Is(err, adminwire.ErrToken):
		text += ": set RINGSHARD_TOKEN, or use --token-file"
	}
	fmt.Fprintln(os.Stderr, "ringshard:", termfmt.Text(text, "\n\t"))
	return status
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}

func (a *app) root() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := &cobra.Command{
		Use: "ringshard", Version: version(), SilenceErrors: true, SilenceUsage: true,
		Long: `Ringshard shards key-value data over buckets, and changes their number online.

STORE is a folder, a postgres:// or etcd:// URL, or the http(s):// URL of the
admin handler of a service that has the store open.

Results go to standard output, progress to standard error.
Exit status: 0 done, 1 failed, 2 wrong usage, 3 damage found.`,
		Example: `  ringshard demo
  ringshard init data --buckets 8 --window 3
  ringshard import data users.csv --key id
  ringshard spread data
  ringshard resize data 12 --rate 50MB`,
		PersistentPreRun: func(c *cobra.Command, args []string) {
			a.parsed = true
			noteUnusedFlags(c, args)
		},
	}
	flags := root.PersistentFlags()
	flags.BoolVar(&a.json, "json", false, "print results as JSON")
	flags.BoolVar(&a.partial, "partial", false, "open the store although buckets are missing")
	flags.Var(&a.memory, "memory", "the store's memory budget (default 256MiB)")
	flags.StringArrayVar(&a.servers, "server", nil, "the `URL`, with its password, of a server that holds buckets, or its new one, or a folder that buckets have moved to (repeatable)")
	flags.StringVar(&a.tokenFile, "token-file", "", "a `file` with the admin handler's token (default $RINGSHARD_TOKEN)")
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, c := range commands {
			c.GroupID = title
			root.AddCommand(c)
		}
	}
	group("Try it:", a.demo(), a.simulate())
	group("Data:", a.init(), a.put(), a.append(), a.get(), a.delete(), a.scan(), a.importFrom(), a.export())
	group("Moves:", append(a.moves(), a.wait(), a.throttle(), a.stop())...)
	group("Care:", a.status(), a.verify(), a.backup(), a.restore(), a.archive(), a.rebuild(), a.repair(), a.salvage(), a.rehome(), a.leftovers(), a.free())
	refuseUnknownTopics(root)
	return root
}

// refuseUnknownTopics makes cobra's own verbs fail on a word that they do not
// know, where they would print their help and succeed.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, c := range root.Commands() {
		switch c.Name() {
		case "help":
			c.Args = func(_ *cobra.Command, args []string) error {
				_, rest, err := root.Find(args)
				if err == nil && len(rest) > 0 {
					return fmt.Errorf("there is no help on %q", strings.Join(args, " "))
				}
				return err
			}
		case "completion":
			// Only a command that can run has its arguments checked.
			c.RunE = func(c *cobra.Command, _ []string) error { return c.Help() }
		}
	}
}

// verb makes a command. The words of use after the first say which arguments it
// takes: [WORD] is optional, and WORD... repeats.
func verb(use, short, long, example string, run func(ctx context.Context, args []string) error) *cobra.Command {
	words := strings.Fields(use)[1:]
	least := len(words) - strings.Count(use, "[")
	return &cobra.Command{
		Use: use, Short: short, Long: strings.TrimSpace(short + ".\n\n" + long),
		Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		Args: func(c *cobra.Command, args []string) error {
			if len(args) < least || (len(args) > len(words) && !strings.Contains(use, "...")) {
				return fmt.Errorf("%s: use '%s %s'", termfmt.Count(int64(len(args)), "argument"), c.Parent().CommandPath(), use)
			}
			return nil
		},
		RunE: func(c *cobra.Command, args []string) error { return run(c.Context(), args) },
	}
}
