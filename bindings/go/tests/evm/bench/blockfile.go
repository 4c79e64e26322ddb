package main

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
)

// writeBlocks signs blocks into a file.
func writeBlocks(path string, p population, blocks, txs int) (err error) {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	encoder, traffic := gob.NewEncoder(file), newTraffic(p)
	for range blocks {
		block := make([][]byte, txs)
		for index := range block {
			if block[index], err = traffic.next(); err != nil {
				return err
			}
		}
		if err := encoder.Encode(block); err != nil {
			return err
		}
	}
	return nil
}

// blockReader holds one block at a time. All of them on the heap would make Go collect less often.
type blockReader struct{ decoder *gob.Decoder }

func newBlockReader(file io.Reader) blockReader { return blockReader{gob.NewDecoder(file)} }

func (r blockReader) next() (txs [][]byte, err error) {
	if err := r.decoder.Decode(&txs); err != nil {
		return nil, fmt.Errorf("reading a signed block: %w", err)
	}
	return txs, nil
}
