package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"google.golang.org/protobuf/encoding/protowire"
)

// workload is a change-set directory in the format of cosmos/iavl-bench.
type workload struct {
	dir      string
	Versions int      `json:"versions"`
	Stores   []string `json:"store_names"`
}

type change struct {
	store      string
	remove     bool
	key, value []byte
}

func openWorkload(dir string) (*workload, error) {
	info, err := os.ReadFile(filepath.Join(dir, "changeset_info.json"))
	if err != nil {
		return nil, err
	}
	opened := &workload{dir: dir}
	return opened, json.Unmarshal(info, opened)
}

func (w *workload) block(version int) ([]change, error) {
	path := filepath.Join(w.dir, fmt.Sprintf("%09d.delimpb", version))
	rest, err := os.ReadFile(path)
	var changes []change
	for err == nil && len(rest) > 0 {
		message, size := protowire.ConsumeBytes(rest)
		if size < 0 {
			return nil, fmt.Errorf("%s: %w", path, protowire.ParseError(size))
		}
		var next change
		next, err = parseChange(message)
		changes, rest = append(changes, next), rest[size:]
	}
	return changes, err
}

func parseChange(message []byte) (change, error) {
	parsed := change{value: []byte{}}
	for len(message) > 0 {
		number, _, size := protowire.ConsumeField(message)
		if size < 0 {
			return parsed, protowire.ParseError(size)
		}
		content, _ := protowire.ConsumeBytes(message[1:size])
		switch number {
		case 1:
			parsed.store = string(content)
		case 2:
			parsed.remove = message[1] != 0
		case 3:
			parsed.key = content
		case 4:
			parsed.value = content
		}
		message = message[size:]
	}
	return parsed, nil
}
