package engine

import (
	"slices"
	"strings"
)

// Listeners has one of the SDK's listeners for each store whose writes are recorded.
type Listeners[L any] struct{ ByKey map[Key]L }

// Add keeps the listener that key already has.
func (l *Listeners[L]) Add(key Key, listener L) {
	if l.ByKey == nil {
		l.ByKey = map[Key]L{}
	}
	if _, exists := l.ByKey[key]; !exists {
		l.ByKey[key] = listener
	}
}

// Sorted returns them in the order of their stores' names.
func (l *Listeners[L]) Sorted() (listeners []L) {
	keys := keysOf(l.ByKey)
	slices.SortFunc(keys, func(a, b Key) int { return strings.Compare(a.Name(), b.Name()) })
	for _, key := range keys {
		listeners = append(listeners, l.ByKey[key])
	}
	return listeners
}
