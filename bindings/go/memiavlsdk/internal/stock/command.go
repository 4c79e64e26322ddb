package stock

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
)

// Request is what a command line asks for.
type Request struct {
	// Source is a node's home or its application.db.
	Source, Dir string
	Settings    map[string]any
	// Pruning, if nil, is read from the app.toml of the home that has Dir.
	Pruning *libconfig.Pruning
}

// Command returns a command with the flags of an import. resolve tells what the arguments name.
func Command(resolve func(command *cobra.Command, arguments []string) (Request, error)) *cobra.Command {
	var options Options
	var asJSON, isPruned bool
	command := &cobra.Command{
		Short: "Import the stock store's application.db into memiavl",
		Long: `Import the stock store's application.db into memiavl. The node must be stopped.
The source is not changed, and every root is checked against its commit info.
If the import is stopped, run the same command again: it goes on with what is left.

Without a flag, it imports the latest height. --pruned-history imports the heights that the node's
pruning settings keep. --history imports all, and the database is then an archive for good: it never
prunes, whatever app.toml says, until "memiavl leave-archive". --history also adds the older heights
to a database that a node already uses. With a copy of application.db as the source, that node may run
until the last step.`,
		RunE: func(command *cobra.Command, arguments []string) error {
			if options.From < 0 || (options.From > 0 && !options.History) {
				return errors.New("--from-height takes a height, and needs --history")
			}
			command.SilenceUsage = true
			request, err := resolve(command, arguments)
			if err == nil && isPruned {
				options.Recent, options.History, err = request.keptHeights()
			}
			if err != nil {
				return err
			}
			if options.History {
				command.PrintErrln("note:", request.announceArchive())
			}
			options.Settings, options.Interval = request.Settings, 5*time.Second
			options.Progress = func(line string) { command.PrintErrln(line) }
			result, err := request.run(command.Context(), options)
			if err != nil {
				return err
			}
			for _, warning := range result.Warnings {
				command.PrintErrln("warning:", warning)
			}
			if asJSON {
				return json.NewEncoder(command.OutOrStdout()).Encode(result)
			}
			archive := map[bool]string{false: "no", true: `yes, until "memiavl leave-archive"`}[result.Archive]
			_, err = fmt.Fprintf(command.OutOrStdout(), "version           %d\napp hash          %s\nearliest version  %d\nstores            %d\narchive           %s\n",
				result.Version, result.AppHash, result.EarliestVersion, result.Stores, archive)
			return err
		},
	}
	command.Flags().BoolVar(&options.History, "history", false, "import every readable height, and make the database an archive for good")
	command.Flags().BoolVar(&isPruned, "pruned-history", false, "import the heights that the node's pruning settings keep, and go on pruning")
	command.MarkFlagsMutuallyExclusive("history", "pruned-history")
	command.Flags().Int64Var(&options.From, "from-height", 0, "with --history, leave out the heights before this one")
	command.Flags().BoolVar(&asJSON, "json", false, "print the result as JSON")
	return command
}

func (r Request) keptHeights() (heights uint32, isArchive bool, err error) {
	if r.Pruning == nil {
		node, err := libconfig.NodeOf(r.Dir)
		if err != nil {
			return 0, false, err
		} else if node == nil {
			return 0, false, fmt.Errorf("--pruned-history needs the node's app.toml, so %s must be in the data directory of its home", r.Dir)
		}
		r.Pruning = &node.Pruning
	}
	return libconfig.Node{Pruning: *r.Pruning, Memiavl: r.Settings}.KeptHeights()
}

// announceArchive comes before the work, which may take days.
func (r Request) announceArchive() string {
	text := `the database becomes an archive for good: it never prunes, until "memiavl leave-archive"`
	if heights, isArchive, err := r.keptHeights(); err == nil && !isArchive {
		text += fmt.Sprintf("; the node's settings keep only %d heights, and --pruned-history imports just those into an empty directory", heights)
	}
	return text
}

func (r Request) run(ctx context.Context, options Options) (_ Result, err error) {
	source, err := Locate(r.Source)
	if err != nil {
		return Result{}, err
	}
	if isWithin(r.Dir, source) {
		return Result{}, fmt.Errorf("%s lies in the source; give a new directory, such as %s", r.Dir, filepath.Join(source, "..", "memiavl.db"))
	}
	files, err := Open(source)
	if err != nil {
		return Result{}, err
	}
	defer func() { err = errors.Join(err, files.Close()) }()
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	defer stop()
	// A second signal then ends the process at once.
	context.AfterFunc(ctx, stop)
	result, err := Import(ctx, files, r.Dir, options)
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted; run the same command again to go on")
	}
	return result, err
}

// isWithin also takes a path that does not exist yet.
func isWithin(path, dir string) bool {
	outer, err := os.Stat(dir)
	if err != nil {
		return false
	}
	for path, _ = filepath.Abs(path); strings.Trim(path, `/\`) != filepath.VolumeName(path); path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if found, err := os.Stat(path); err == nil && os.SameFile(found, outer) {
			return true
		}
	}
	return false
}
