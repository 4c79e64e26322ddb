// Package tomledit changes one key of a TOML document, and keeps its comments and layout.
package tomledit

import (
	"fmt"
	"reflect"
	"regexp"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Set gives a key of a top-level table a value. It adds the key and the table if they are missing.
//
// Both names must be in lower case, with hyphens. In the document they may have capitals, which viper
// ignores, and the key may have underscores, which memiavl reads as hyphens.
func Set(document, table, key string, value any) (string, error) {
	rest, keys, err := parse(document, table)
	if err != nil {
		return "", err
	}
	line, err := toml.Marshal(map[string]any{key: value})
	if err != nil {
		return "", err
	}
	// This gives the value the type that it has after parsing.
	var parsed map[string]any
	if err := toml.Unmarshal(line, &parsed); err != nil {
		return "", err
	}
	if reflect.DeepEqual(keys[key], parsed[key]) {
		return document, nil
	}
	keys[key] = parsed[key]
	// A line that looks right may belong to another table, or lie in a string. So the parser judges.
	for _, edited := range edits(document, table, key, string(line)) {
		newRest, newKeys, err := parse(edited, table)
		if err == nil && reflect.DeepEqual(newRest, rest) && reflect.DeepEqual(newKeys, keys) {
			return edited, nil
		}
	}
	return "", fmt.Errorf("cannot set %s.%s in a table that is written this way; edit the file by hand", table, key)
}

// parse returns the document without the table, and the table with its keys in their usual spelling.
func parse(document, table string) (rest, keys map[string]any, err error) {
	rest, keys = map[string]any{}, map[string]any{}
	if err := toml.Unmarshal([]byte(document), &rest); err != nil {
		return nil, nil, err
	}
	for name, content := range rest {
		written, isTable := content.(map[string]any)
		if !isTable || strings.ToLower(name) != table {
			continue
		}
		delete(rest, name)
		for key, value := range written {
			key = strings.ReplaceAll(strings.ToLower(key), "_", "-")
			if keys[key] != nil {
				return nil, nil, fmt.Errorf("%s.%s is set twice", table, key)
			}
			keys[key] = value
		}
	}
	return rest, keys, nil
}

// edits returns each way in which line might be put into the document, the most fitting one first.
func edits(document, table, key, line string) []string {
	newline := "\n"
	if strings.Contains(document, "\r\n") {
		newline = "\r\n"
	}
	if document != "" && !strings.HasSuffix(document, "\n") {
		document += newline
	}
	line = strings.TrimSuffix(line, "\n") + newline
	quoted := func(name string) string {
		return `["']?` + strings.ReplaceAll(regexp.QuoteMeta(name), "-", "[-_]") + `["']?[ \t]*`
	}
	assignment := regexp.MustCompile(`(?im)^([ \t]*(?:` + quoted(table) + `\.[ \t]*)?)` + quoted(key) + `=`)
	header := regexp.MustCompile(`(?im)^[ \t]*\[[ \t]*` + quoted(table) + `\].*\n`)

	var all []string
	for _, match := range assignment.FindAllStringSubmatchIndex(document, -1) {
		start, startOfKey := match[0], match[3]
		all = append(all, document[:startOfKey]+line+document[start+assignmentLength(document[start:]):])
	}
	for _, match := range header.FindAllStringIndex(document, -1) {
		all = append(all, document[:match[1]]+line+document[match[1]:])
	}
	// The last is for a table that is written with dotted keys.
	return append(all, document+newline+"["+table+"]"+newline+line, table+"."+line+document)
}

// assignmentLength measures the whole lines of the assignment that text begins with.
func assignmentLength(text string) (length int) {
	for _, line := range strings.SplitAfter(text, "\n") {
		if length += len(line); toml.Unmarshal([]byte(text[:length]), &map[string]any{}) == nil {
			break
		}
	}
	return length
}
