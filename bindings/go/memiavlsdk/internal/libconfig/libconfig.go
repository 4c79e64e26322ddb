// Package libconfig turns the [memiavl] table of app.toml into the library's settings.
package libconfig

import (
	"fmt"
	"maps"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Encode joins tables, of which a later one overrides an earlier. A nil value leaves its key out.
func Encode(tables ...map[string]any) (string, error) {
	settings := map[string]any{}
	for _, table := range tables {
		// The library takes keep_versions for keep-versions, and refuses both at once.
		maps.DeleteFunc(settings, func(key string, _ any) bool {
			_, isOverridden := table[strings.ReplaceAll(key, "_", "-")]
			return isOverridden
		})
		maps.Copy(settings, table)
	}
	// "enable" is not the library's concern, and an environment variable makes it a string.
	maps.DeleteFunc(settings, func(key string, value any) bool { return key == "enable" || value == nil })
	text, err := toml.Marshal(map[string]any{"memiavl": settings})
	return string(text), err
}

// SaysWhatToKeep reports whether a key takes the place of the SDK's pruning options.
func SaysWhatToKeep(key string) bool { return strings.Contains(key, "keep") }

// Spells reads a setting as the library does, which also takes a boolean in quotes.
func Spells(setting any, value bool) bool {
	return strings.TrimSpace(fmt.Sprint(setting)) == fmt.Sprint(value)
}

// WantsSDKBranches reports whether sdk-branches is true.
func WantsSDKBranches(settings map[string]any) bool {
	for key, value := range settings {
		if isSDKBranches(key) && Spells(value, true) {
			return true
		}
	}
	return false
}

func isSDKBranches(key string) bool { return strings.ReplaceAll(key, "_", "-") == "sdk-branches" }
