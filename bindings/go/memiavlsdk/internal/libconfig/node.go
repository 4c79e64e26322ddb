package libconfig

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cast"
)

// Pruning has the SDK's options, as they are written.
type Pruning struct {
	Strategy   any `toml:"pruning"`
	KeepRecent any `toml:"pruning-keep-recent"`
}

// Node is what an app.toml says about the store.
type Node struct {
	Pruning
	Memiavl map[string]any
}

// NodeOf reads the app.toml of the node that has dir in its data directory. It returns nil if there is none.
func NodeOf(dir string) (*Node, error) {
	dir, err := filepath.Abs(dir)
	if err != nil || filepath.Base(filepath.Dir(dir)) != "data" {
		return nil, err
	}
	path := filepath.Join(dir, "..", "..", "config", "app.toml")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var node Node
	if err == nil {
		err = toml.Unmarshal(bytes.TrimPrefix(text, []byte("\ufeff")), &node)
	}
	var place *toml.DecodeError
	if errors.As(err, &place) {
		line, _ := place.Position()
		err = fmt.Errorf("line %d: %w", line, err)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return &node, nil
}

// The SDK's numbers, and the library's intervals between snapshots.
const (
	keptByDefault, keptAtLeast        = 362_880, 2
	incrementalInterval, fullInterval = 1_000, 50_000
)

// KeptHeights returns how many heights before the latest the node keeps, unless it is an archive.
func (n Node) KeptHeights() (heights uint32, isArchive bool, err error) {
	own, saysWhatToKeep := map[string]any{}, false
	for key, value := range n.Memiavl {
		if value != nil && value != "" {
			own[strings.ReplaceAll(key, "_", "-")], saysWhatToKeep = value, saysWhatToKeep || SaysWhatToKeep(key)
		}
	}
	if cast.ToBool(own["archive"]) {
		return 0, true, nil
	} else if saysWhatToKeep {
		heights, err = keptBy(own)
		return heights, false, err
	}
	switch strategy := strings.ToLower(cast.ToString(n.Strategy)); strategy {
	case "nothing":
		return 0, true, nil
	case "default", "":
		return keptByDefault, false, nil
	case "everything":
		return keptAtLeast, false, nil
	case "custom":
		if kept := cast.ToUint64(n.KeepRecent); kept >= keptAtLeast {
			return uint32(min(kept, math.MaxUint32)), false, nil
		}
		return 0, false, fmt.Errorf("pruning-keep-recent is %q, and must be a number of at least %d", cast.ToString(n.KeepRecent), keptAtLeast)
	default:
		return 0, false, fmt.Errorf("pruning is %q, and not default, nothing, everything or custom", strategy)
	}
}

// keptBy counts a snapshot that keep-recent keeps as the heights from it to the next.
func keptBy(settings map[string]any) (_ uint32, err error) {
	// Our key comes first, and Cronos's second.
	number := func(otherwise uint64, keys ...string) uint64 {
		for _, key := range keys {
			if value, isSet := settings[key]; isSet {
				found, notNumber := cast.ToUint64E(value)
				if notNumber != nil {
					err = fmt.Errorf("%s is %v, and must be a number", key, value)
				}
				return min(found, math.MaxUint32)
			}
		}
		return otherwise
	}
	cronosInterval := number(0, "snapshot-interval")
	if cronosInterval == 0 {
		cronosInterval = incrementalInterval
	}
	interval := number(cronosInterval, "incremental-interval")
	if interval == 0 {
		interval = number(fullInterval, "full-interval")
	}
	kept := max(number(0, "keep-versions"), interval*number(1, "keep-recent", "snapshot-keep-recent"))
	return uint32(min(kept, math.MaxUint32)), err
}
