package signed

import (
	"fmt"
	"strings"
	"sync"
)

// Log is a logger that a test can read beside the code that writes to it.
type Log struct {
	lock sync.Mutex
	text strings.Builder
}

// Info keeps the line.
func (l *Log) Info(message string, pairs ...any) {
	l.lock.Lock()
	defer l.lock.Unlock()
	fmt.Fprintln(&l.text, message, pairs)
}

// Warn keeps the line.
func (l *Log) Warn(message string, pairs ...any) { l.Info(message, pairs...) }

// Error keeps the line.
func (l *Log) Error(message string, pairs ...any) { l.Info(message, pairs...) }

// Has reports whether some line has these words.
func (l *Log) Has(words string) bool {
	l.lock.Lock()
	defer l.lock.Unlock()
	return strings.Contains(l.text.String(), words)
}
