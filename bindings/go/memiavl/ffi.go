package memiavl

// #cgo LDFLAGS: -lmemiavl_c -lm -ldl -lpthread
// #include "memiavl.h"
import "C"

import (
	"encoding/hex"
	"strings"
	"unsafe"
)

// Hash is a SHA-256 hash.
type Hash [32]byte

// String returns the hash in hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Commit is a version and the hash of all stores at it.
type Commit struct {
	Version uint32
	AppHash Hash
}

func toHash(hash C.MemiavlHash) Hash { return *(*Hash)(unsafe.Pointer(&hash.bytes)) }

func toCommit(commit C.MemiavlCommit) Commit {
	return Commit{uint32(commit.version), toHash(commit.app_hash)}
}

// lend keeps nil apart from empty: only nil has no address.
func lend(bytes []byte) C.MemiavlBytes {
	return C.MemiavlBytes{data: (*C.uint8_t)(unsafe.SliceData(bytes)), len: C.size_t(len(bytes))}
}

func lendString(text string) C.MemiavlBytes {
	return C.MemiavlBytes{data: (*C.uint8_t)(unsafe.StringData(text)), len: C.size_t(len(text))}
}

// borrow returns the library's own memory, which must be copied while its handle is locked.
func borrow(bytes C.MemiavlBytes) []byte {
	return unsafe.Slice((*byte)(bytes.data), bytes.len)
}

func copyOf(bytes C.MemiavlBytes) []byte {
	if bytes.data == nil {
		return nil
	}
	borrowed := borrow(bytes)
	copied := make([]byte, len(borrowed))
	copy(copied, borrowed)
	return copied
}

func takeBuffer(buffer C.MemiavlBuffer) []byte {
	defer C.memiavl_buffer_free(buffer)
	return copyOf(C.MemiavlBytes{data: buffer.data, len: buffer.len})
}

func takeLines(buffer C.MemiavlBuffer) (lines []string) {
	for line := range strings.Lines(string(takeBuffer(buffer))) {
		lines = append(lines, strings.TrimSuffix(line, "\n"))
	}
	return lines
}
