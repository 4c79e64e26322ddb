package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
)

// setup is what runs must have in common for their figures to be combined.
type setup struct {
	Workload string `json:"workload"`
	Keys     int    `json:"keys"`
	Blocks   int    `json:"blocks"`
	Sync     string `json:"sync"`
	Peer     string `json:"peer"`
	AppHash  string `json:"app_hash"`

	HistoryIndex bool `json:"history_index,omitempty"`
}

func (s setup) String() string { return s.Workload + " workload, " + s.size() }

func (s setup) size() string {
	text := fmt.Sprintf("%d keys, %d blocks", s.Keys, s.Blocks)
	if s.Sync != "manual" {
		text += ", sync " + s.Sync
	}
	if s.HistoryIndex {
		text += ", with the history index"
	}
	return text
}

// record is one run of both stores, and one line of a saved file.
type record struct {
	setup
	Ours   map[string]float64 `json:"ours"`
	Theirs map[string]float64 `json:"theirs"`
}

// appendRecords does nothing without a path.
func appendRecords(path string, records ...record) error {
	if path == "" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	for _, next := range records {
		err = errors.Join(err, json.NewEncoder(file).Encode(next))
	}
	return errors.Join(err, file.Close())
}

func loadRecords(paths []string) (records []record, err error) {
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		for index, line := range strings.Split(string(text), "\n") {
			if strings.TrimSpace(line) == "" {
				continue
			}
			var next record
			if err := json.Unmarshal([]byte(line), &next); err != nil {
				return nil, fmt.Errorf("%s:%d: %w", path, index+1, err)
			}
			if len(next.Ours) == 0 || next.Theirs == nil {
				return nil, fmt.Errorf("%s:%d: it lacks the figures of a store", path, index+1)
			}
			records = append(records, next)
		}
	}
	return records, nil
}
