package branch

import (
	"fmt"
	"sync/atomic"
)

// What the SDK's branches panic with.
const (
	NoVersions      = "cannot branch cached multi-store with a version"
	NoLatestVersion = "cannot get latest version from branch cached multi-store"
)

// Member is a [Store] with one generation's types, as a [Multi] holds it.
type Member interface {
	Write()
	// Branch returns a new branch of this one.
	Branch() Member
	link() *Link
}

// Link is what a [Member] embeds.
type Link struct {
	base   *base
	member Member
	next   *Link
}

func (l *Link) link() *Link { return l }

// Multi is a branch of all stores, and is safe for concurrent use. It branches each on first use.
// It must be given a parent or bases before that.
type Multi struct {
	parent *Multi
	bases  *bases
	// A list, because a transaction uses few stores.
	members atomic.Pointer[Link]
}

// bases has the stores under a stack of branches.
type bases struct {
	// The block's branch uses all stores, which are too many for its list.
	byKey  map[any]*base
	all    []base
	branch func(store any) Member
}

type base struct {
	key, store any
	link       atomic.Pointer[Link]
}

// OnBases makes m a branch of stores, each of which gets its own by a call of branch.
func OnBases[K comparable, S any](m *Multi, stores map[K]S, branch func(store any) Member) {
	m.bases = &bases{make(map[any]*base, len(stores)), make([]base, len(stores)), branch}
	for key, store := range stores {
		b := &m.bases.all[len(m.bases.byKey)]
		b.key, b.store, m.bases.byKey[key] = key, store, b
	}
}

// OnParent makes m a branch of another.
func (m *Multi) OnParent(parent *Multi) { m.parent = parent }

// Keys returns those of all stores, in no order.
func (m *Multi) Keys() (keys []any) {
	for m.parent != nil {
		m = m.parent
	}
	for key := range m.bases.byKey {
		keys = append(keys, key)
	}
	return keys
}

// Member returns the branch of a store, or panics as the SDK does.
func (m *Multi) Member(key any) Member { return m.find(key).member }

func (m *Multi) find(key any) *Link {
	if m.parent == nil {
		return m.bases.find(key)
	}
	for {
		first := m.members.Load()
		for l := first; l != nil; l = l.next {
			if l.base.key == key {
				return l
			}
		}
		parent := m.parent.find(key)
		l := linkTo(parent.member.Branch(), parent.base)
		if l.next = first; m.members.CompareAndSwap(first, l) {
			return l
		}
	}
}

func (b *bases) find(key any) *Link {
	found := b.byKey[key]
	if found == nil {
		panic(fmt.Sprintf("kv store with key %v has not been registered in stores", key))
	}
	if found.link.Load() == nil {
		found.link.CompareAndSwap(nil, linkTo(b.branch(found.store), found))
	}
	return found.link.Load()
}

func linkTo(member Member, base *base) *Link {
	l := member.link()
	l.member, l.base = member, base
	return l
}

// Write writes each store. Their order is not defined, in the SDK or here.
func (m *Multi) Write() {
	for l := m.members.Load(); l != nil; l = l.next {
		l.member.Write()
	}
	if m.parent == nil {
		for index := range m.bases.all {
			if l := m.bases.all[index].link.Load(); l != nil {
				l.member.Write()
			}
		}
	}
}
