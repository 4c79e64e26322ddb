package memiavl

// #include "memiavl.h"
import "C"

import (
	"strings"
	"unsafe"
)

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

func takeLines(buffer C.MemiavlBuffer) []string {
	text := string(takeBuffer(buffer))
	if text == "" {
		return nil
	}
	return strings.Split(strings.TrimSuffix(text, "\n"), "\n")
}

// change is one write of a [Batch], in the library's layout.
type change = C.MemiavlChange

func newChange(storeLen, keyLen, valueLen int, remove bool) change {
	return change{
		store_len: C.uint32_t(storeLen),
		key_len:   C.uint32_t(keyLen),
		value_len: C.uint32_t(valueLen),
		remove:    C.bool(remove),
	}
}
