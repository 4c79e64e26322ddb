package node

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"unicode"

	servertypes "github.com/cosmos/cosmos-sdk/server/types"
	"github.com/spf13/cast"

	"memiavl/bindings/go/memiavlsdk/internal/engine"
)

const (
	table  = "memiavl"
	prefix = table + "."
)

// settingKeys are those of memiavl/src/options/config_file.rs. Viper finds an environment variable only
// when it is asked for the very key.
var settingKeys = []string{
	// Cronos's.
	"async-commit-buffer",
	"cache-size",
	"enable",
	"snapshot-interval",
	"snapshot-keep-recent",
	"snapshot-writer-limit",
	"zero-copy",

	"archive",
	"background-snapshots",
	"base",
	"checkpoint-interval",
	"full-interval",
	"history-cache",
	"history-index",
	"iavl-rules",
	"incremental-interval",
	"incremental-trees",
	"keep-recent",
	"keep-versions",
	"log-segment-bytes",
	"max-decompression-ratio",
	"max-item-bytes",
	"memory-budget",
	"portable-hash",
	"query-timeout-ms",
	"recent-versions",
	"sdk-branches",
	"snapshot-bytes-per-second",
	"sync",
	"threads",
	"warm-up",
	"writer-limit",
}

// listKeys take a list. All other values reach the library as they are, strings too.
var listKeys = []string{"incremental-trees"}

// layeredOptions is what a viper has beyond Get.
type layeredOptions interface {
	AllKeys() []string
	GetEnvPrefix() string
	InConfig(key string) bool
	IsSet(key string) bool
}

// checkIsTable refuses a value for the table's own name, under which viper hides every key.
func checkIsTable(appOpts servertypes.AppOptions) error {
	layers, isLayered := appOpts.(layeredOptions)
	if value := appOpts.Get(table); isLayered && layers.IsSet(table) && reflect.ValueOf(value).Kind() != reflect.Map {
		return fmt.Errorf("%s is set to %v, which hides the table [%[1]s]; set %[3]senable instead", table, value, prefix)
	}
	return nil
}

// ReadSettings returns [memiavl] with each key from its strongest source. Unknown keys stay in it,
// for the library to refuse.
func ReadSettings(appOpts servertypes.AppOptions, logger engine.Logger) map[string]any {
	// This is the table of one source alone, so it only tells which keys to ask for.
	written := cast.ToStringMap(appOpts.Get(table))
	var names []string
	for name := range written {
		names = append(names, name)
	}
	get := func(name string) any {
		// The empty text is the default of a start flag.
		if value := appOpts.Get(prefix + name); value != nil && value != "" {
			return asWritten(value, written[name])
		}
		return written[name]
	}
	inFile := func(name string) bool { return written[name] != nil }

	if layers, ok := appOpts.(layeredOptions); ok {
		for _, key := range layers.AllKeys() {
			if name, isOurs := strings.CutPrefix(key, prefix); isOurs {
				names = append(names, name)
			}
		}
		get = func(name string) any {
			// The default of a flag is nobody's choice, and a keep-versions of 0 would prune history.
			if !layers.IsSet(prefix + name) {
				return nil
			}
			return asWritten(appOpts.Get(prefix+name), written[name])
		}
		inFile = func(name string) bool { return layers.InConfig(prefix + name) }
		warnOfUnknownVariables(layers.GetEnvPrefix(), logger)
	} else {
		names = append(names, settingKeys...)
	}

	// To viper, keep_recent and keep-recent are two keys.
	spellings := map[string][]string{}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		if get(name) != nil {
			key := strings.ReplaceAll(name, "_", "-")
			spellings[key] = append(spellings[key], name)
		}
	}
	for _, key := range settingKeys {
		for _, name := range []string{key, strings.ReplaceAll(key, "-", "_")} {
			if spellings[key] == nil && get(name) != nil {
				spellings[key] = []string{name}
			}
		}
	}

	settings := map[string]any{}
	for key, names := range spellings {
		// The file gives way. Two spellings that are left are an error of the library's.
		if overrides := slices.DeleteFunc(slices.Clone(names), inFile); len(overrides) > 0 {
			names = slices.CompactFunc(overrides, func(a, b string) bool { return fmt.Sprint(get(a)) == fmt.Sprint(get(b)) })
		}
		for _, name := range names {
			if settings[name] = get(name); slices.Contains(listKeys, key) {
				settings[name] = toList(settings[name])
			}
		}
	}
	return settings
}

// asWritten undoes the SDK's copying of the file's value into a flag, which turns it into text.
func asWritten(value, written any) any {
	if written != nil && value == fmt.Sprint(written) {
		return written
	}
	return value
}

// toList reads `a,b`, `a b` and `["a", "b"]`, and also the `[a b]` that the SDK makes of a list in
// the file when it copies that into a flag.
func toList(value any) any {
	if list, ok := value.([]string); ok && len(list) == 1 {
		value = list[0]
	}
	text, ok := value.(string)
	if !ok {
		return value
	}
	if text = strings.TrimSpace(text); strings.HasPrefix(text, "[") && strings.HasSuffix(text, "]") {
		text = text[1 : len(text)-1]
	}
	names := []string{}
	for _, name := range strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		names = append(names, strings.Trim(name, `"'`))
	}
	return names
}

// No refusal, since others set such variables too: Kubernetes does for each service.
func warnOfUnknownVariables(envPrefix string, logger engine.Logger) {
	toVariable := func(key string) string { return strings.ToUpper(strings.NewReplacer(".", "_", "-", "_").Replace(key)) }
	ours := toVariable(prefix)
	if envPrefix != "" {
		ours = toVariable(envPrefix + "_" + prefix)
	}
	for _, entry := range os.Environ() {
		variable, _, _ := strings.Cut(entry, "=")
		name, isOurs := strings.CutPrefix(variable, ours)
		if isOurs && !slices.ContainsFunc(settingKeys, func(key string) bool { return toVariable(key) == name }) {
			logger.Warn("an environment variable names no setting, and is ignored", "variable", variable)
		}
	}
}
