package memiavl

import "sync"

// handle owns a pointer of the library's. Calls hold its lock, so that neither Close nor the
// garbage collector frees the pointer, or what was borrowed from it, under them.
type handle[P comparable] struct {
	lock    sync.RWMutex
	pointer P
	cleanup cleanup
}

func (h *handle[P]) own(pointer P, free func(P)) {
	h.pointer = pointer
	h.cleanup = addCleanup(h, free, pointer)
}

// shared runs call beside other shared calls.
func (h *handle[P]) shared(call func(P) error) error {
	h.lock.RLock()
	defer h.lock.RUnlock()
	return h.ifOpen(call)
}

// exclusive runs call alone.
func (h *handle[P]) exclusive(call func(P) error) error {
	h.lock.Lock()
	defer h.lock.Unlock()
	return h.ifOpen(call)
}

func (h *handle[P]) ifOpen(call func(P) error) error {
	var none P
	if h.pointer == none {
		return ErrClosed
	}
	return call(h.pointer)
}

// take closes the handle, and leaves the pointer to the caller. It is nil if the handle was closed.
func (h *handle[P]) take() (pointer P) {
	h.lock.Lock()
	defer h.lock.Unlock()
	h.cleanup.Stop()
	pointer, h.pointer, h.cleanup = h.pointer, pointer, cleanup{}
	return pointer
}
