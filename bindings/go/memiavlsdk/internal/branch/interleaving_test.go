package branch

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

// slowBase has one value, under the key "k". While it is being read, something else happens, as it
// could on another goroutine.
type slowBase struct {
	value     string
	meanwhile func()
	open      int
}

func (b *slowBase) pause() {
	if meanwhile := b.meanwhile; meanwhile != nil {
		b.meanwhile = nil
		meanwhile()
	}
}

func (b *slowBase) Get([]byte) string {
	defer b.pause()
	return b.value
}

func (b *slowBase) Set(key []byte, value string) {
	if b.pause(); string(key) == "k" {
		b.value = value
	}
}

func (b *slowBase) Delete([]byte) {}

func (b *slowBase) Scan(_, _ []byte, _ bool) Pairs[string] {
	b.pause()
	b.open++
	return noPairs{base: b}
}

type noPairs struct {
	Pairs[string]
	base *slowBase
}

func (noPairs) Valid() bool    { return false }
func (p noPairs) Close() error { p.base.open--; return nil }

var k = []byte("k")

func onSlowBase() (*Store[string], *slowBase) {
	s, base := new(Store[string]), &slowBase{value: "old"}
	s.OnBase(base)
	return s, base
}

func TestSlowReadDoesNotUndoAWrite(t *testing.T) {
	for _, isWritten := range []bool{false, true} {
		s, base := onSlowBase()
		base.meanwhile = func() {
			if s.Set(k, "new"); isWritten {
				s.Write()
			}
		}
		s.Get(k)
		require.Equal(t, "new", s.Get(k))
	}
}

func TestSlowReadIsForgottenByAWriteOfNothing(t *testing.T) {
	s, base := onSlowBase()
	for index := 0; index < firstSlots; index++ {
		s.Get([]byte(fmt.Sprint(index)))
	}
	base.meanwhile = func() {
		base.value = "new"
		s.Write()
	}
	s.Get(k)
	require.Equal(t, "new", s.Get(k))
}

func TestSlowReadIsKeptThoughTheTableHasGrown(t *testing.T) {
	// The read's slot is free in the old table only by chance.
	for round := 0; round < 100; round++ {
		s, base := onSlowBase()
		fill := func(from, to int) {
			for index := from; index < to; index++ {
				s.Set([]byte(fmt.Sprint(round, index)), "other")
			}
		}
		fill(0, firstSlots+1)
		base.meanwhile = func() {
			s.lock.Lock()
			defer s.lock.Unlock()
			s.table.Store(s.table.Load().grown())
		}
		s.Get(k)
		base.value = "new"
		require.Equal(t, "old", s.Get(k))
	}
}

func TestWriteIsReadWhileItIsPassedOn(t *testing.T) {
	s, base := onSlowBase()
	s.Set(k, "new")
	base.meanwhile = func() { require.Equal(t, "new", s.Get(k)) }
	s.Write()
}

func TestIteratorStartsAgainAfterAWrite(t *testing.T) {
	s, base := onSlowBase()
	s.Set(k, "new")
	base.meanwhile = s.Write
	it := s.Scan(nil, nil, false)
	require.False(t, it.Valid())
	require.NoError(t, it.Close())
	require.Zero(t, base.open)
}
