package memiavl

/*
#include "memiavl.h"

bool memiavlGoWrite(void *context, MemiavlBytes bytes);
ptrdiff_t memiavlGoRead(void *context, uint8_t *buffer, size_t capacity);
*/
import "C"

import (
	"io"
	"runtime/cgo"
	"unsafe"
)

// stream is a reader or writer while the library calls it. Only copies of the library's memory
// reach it, in case it keeps them.
type stream struct {
	reader   io.Reader
	writer   io.Writer
	buffer   []byte
	err      error
	panicked any
}

// run prefers the stream's own failure to the library's report of it.
func (s *stream) run(call func(context unsafe.Pointer) *C.MemiavlError) error {
	context := cgo.NewHandle(s)
	defer context.Delete()
	err := takeError(call(unsafe.Pointer(&context)))
	if s.panicked != nil {
		panic(s.panicked)
	}
	if err != nil && s.err != nil && s.err != io.EOF {
		return s.err
	}
	return err
}

// A panic must not unwind through the library's frames, so it waits in the stream.
func callBack(context unsafe.Pointer, work func(*stream)) {
	s := (*cgo.Handle)(context).Value().(*stream)
	defer func() {
		if panicked := recover(); panicked != nil {
			s.panicked = panicked
		}
	}()
	if s.panicked == nil {
		work(s)
	}
}

//export memiavlGoWrite
func memiavlGoWrite(context unsafe.Pointer, bytes C.MemiavlBytes) (written C.bool) {
	callBack(context, func(s *stream) {
		if s.err == nil {
			s.buffer = append(s.buffer[:0], borrow(bytes)...)
			_, s.err = s.writer.Write(s.buffer)
			written = s.err == nil
		}
	})
	return written
}

//export memiavlGoRead
func memiavlGoRead(context unsafe.Pointer, buffer *C.uint8_t, capacity C.size_t) (filled C.ptrdiff_t) {
	filled = -1
	callBack(context, func(s *stream) {
		count := 0
		for count == 0 && capacity > 0 && s.err == nil {
			count, s.err = s.reader.Read(s.buffer[:min(len(s.buffer), int(capacity))])
		}
		if s.err == nil || s.err == io.EOF {
			filled = C.ptrdiff_t(copy(unsafe.Slice((*byte)(buffer), capacity), s.buffer[:count]))
		}
	})
	return filled
}

// Export writes the view as a Cosmos SDK state-sync snapshot of format 3: its chunks, end to end.
// Closing the view meanwhile does not stop it.
func (v *View) Export(out io.Writer) error {
	clone, err := v.Clone()
	if err != nil {
		return err
	}
	defer clone.Close()
	return clone.handle.shared(func(view *C.MemiavlView) error {
		return (&stream{writer: out}).run(func(context unsafe.Pointer) *C.MemiavlError {
			return C.memiavl_view_export(view, C.MemiavlWrite(C.memiavlGoWrite), context)
		})
	})
}

// Import builds a verified database from a stream like that of [View.Export], which is not trusted.
// The directory must be missing or empty, and stays so on failure.
func Import(dir string, in io.Reader, options ImportOptions) (Commit, error) {
	var commit C.MemiavlCommit
	expected := (*C.MemiavlHash)(unsafe.Pointer(options.AppHash))
	source := &stream{reader: in, buffer: make([]byte, 64<<10)}
	err := source.run(func(context unsafe.Pointer) *C.MemiavlError {
		return C.memiavl_import(lendString(dir), lendString(options.Settings), C.uint32_t(options.Version),
			expected, C.MemiavlRead(C.memiavlGoRead), context, &commit)
	})
	return toCommit(commit), err
}
