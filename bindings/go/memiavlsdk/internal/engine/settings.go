package engine

import (
	"math"
	"os"
	"path/filepath"
	"slices"

	"memiavl/bindings/go/memiavlsdk/internal/libconfig"
	"memiavl/bindings/go/memiavlsdk/internal/links"
)

// Pruning is what counts of the SDK's pruning options.
type Pruning struct {
	KeepsAll   bool
	KeepRecent uint64
}

// SetPruning applies from the next load on.
func (e *Engine) SetPruning(pruning Pruning) {
	e.pruning, e.pruningIsChosen = pruning, true
	if pruning.KeepsAll && e.saysWhatToKeep() && !e.isArchive() {
		e.config.Logger.Warn(`a keep setting under [memiavl] overrides pruning = "nothing", so old versions are deleted; ` +
			"to keep them all, set archive = true there")
	}
}

// WriterSettings returns, as TOML, what a node would open the database with, and whether that makes an archive.
func (e *Engine) WriterSettings() (settings string, isArchive bool, err error) {
	settings, err = e.libraryConfig()
	return settings, e.isArchive(), err
}

// libraryConfig adds the SDK's pruning options, unless the settings say what to keep.
func (e *Engine) libraryConfig(overrides ...map[string]any) (string, error) {
	implied := map[string]any{}
	// A value that is neither true nor false stays, for the library to refuse.
	if archive := e.config.Settings["archive"]; e.impliesArchive() && (archive == nil || libconfig.Spells(archive, false)) {
		implied["archive"] = true
	}
	// In an archive, keep-versions would only stop the snapshots from being thinned.
	if !e.saysWhatToKeep() && !e.isArchive() {
		versions := min(e.pruning.KeepRecent, math.MaxUint32)
		if e.pruning.KeepsAll {
			versions = math.MaxUint32
		}
		implied["keep-versions"] = versions
	}
	return libconfig.Encode(append([]map[string]any{e.config.Settings, implied}, overrides...)...)
}

func (e *Engine) saysWhatToKeep() bool {
	return slices.ContainsFunc(keysOf(e.config.Settings), libconfig.SaysWhatToKeep)
}

// impliesArchive is false for the default of [New], under which the database may be opened before
// the options are known. An archive outlasts the option that began it.
func (e *Engine) impliesArchive() bool {
	chosen := e.pruningIsChosen && e.pruning.KeepsAll
	return e.replacedArchive || (chosen && !e.saysWhatToKeep())
}

// isArchive reports whether the database is an archive, or becomes one when it is opened.
func (e *Engine) isArchive() bool {
	return e.impliesArchive() || libconfig.Spells(e.config.Settings["archive"], true) || HasArchive(e.config.Dir)
}

// HasArchive also counts a link that waits beside the database.
func HasArchive(dir string) bool {
	return slices.ContainsFunc([]string{filepath.Join(dir, links.Archive), links.Saved(dir, links.Archive)}, func(path string) bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}
