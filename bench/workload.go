package main

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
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

const infoName = "changeset_info.json"

func fileOf(dir string, version int) string {
	return filepath.Join(dir, fmt.Sprintf("%09d.delimpb", version))
}

// isPlainWorkload is false for other formats, and for files that a compressor has renamed.
func isPlainWorkload(path string) bool {
	_, infoErr := os.Stat(filepath.Join(path, infoName))
	_, firstErr := os.Stat(fileOf(path, 1))
	return infoErr == nil && firstErr == nil
}

// openWorkload keeps at most that many blocks after version 1, or all of them for 0.
func openWorkload(dir string, blocks int) (*workload, error) {
	path := filepath.Join(dir, infoName)
	info, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	opened := &workload{dir: dir}
	if err := json.Unmarshal(info, opened); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if blocks != 0 {
		opened.Versions = min(opened.Versions, blocks+1)
	}
	if opened.Versions < 2 || len(opened.Stores) == 0 {
		return nil, errors.New("the workload needs a store, and a block after version 1")
	}
	return opened, nil
}

// count gives the number of changes in a version, without holding them in memory.
func (w *workload) count(version int) (int, error) {
	file, err := os.Open(fileOf(w.dir, version))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	reader := bufio.NewReader(file)
	for count := 0; ; count++ {
		size, err := binary.ReadUvarint(reader)
		if err == io.EOF {
			return count, nil
		}
		if err == nil {
			_, err = reader.Discard(int(size))
		}
		if err != nil {
			return 0, fmt.Errorf("%s: %w", file.Name(), err)
		}
	}
}

func (w *workload) block(version int) ([]change, error) {
	path := fileOf(w.dir, version)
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
