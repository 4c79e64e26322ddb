package stock

import (
	"bytes"
	"encoding/binary"
	"sort"
)

// records are some of a store's records in memory. One goroutine uses them at a time.
type records struct {
	// What appendRecord makes, in key order.
	data   []byte
	starts []int
	// A walk often wants the record after the last one.
	next int
}

func appendRecord(data, key, value []byte) []byte {
	data = append(append(data, byte(len(key))), key...)
	return append(binary.AppendUvarint(data, uint64(len(value))), value...)
}

func indexRecords(data []byte) *records {
	r := &records{data: data}
	for rest := (fields{rest: data}); len(rest.rest) > 0 && !rest.failed; {
		start := len(data) - len(rest.rest)
		if _, _ = rest.bytes(), rest.bytes(); !rest.failed {
			r.starts = append(r.starts, start)
		}
	}
	return r
}

func (r *records) key(position int) []byte {
	record := r.data[r.starts[position]:]
	return record[1:][:record[0]]
}

// find returns nil if the node is not among them.
func (r *records) find(id nodeID) []byte {
	if r == nil {
		return nil
	}
	key := id.appendKey(make([]byte, 0, 1+hashLen))
	position, isFound := r.next, r.next < len(r.starts) && bytes.Equal(r.key(r.next), key)
	if !isFound {
		position, isFound = sort.Find(len(r.starts), func(position int) int { return bytes.Compare(key, r.key(position)) })
	}
	if !isFound {
		return nil
	}
	r.next = position + 1
	value := fields{rest: r.data[r.starts[position]+1+len(key):]}
	return value.bytes()
}
