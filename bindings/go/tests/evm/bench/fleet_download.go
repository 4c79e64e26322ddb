package main

import "os"

// download counts the bytes for a copy that is some blocks behind, and for a new copy.
func (f *fleet) download() func() {
	s := f.standard(f.keys)
	return func() {
		m := f.startMirror()
		defer m.stop()
		source, copied := f.path("source"), f.path("copy")
		s.copyOfFirst(source)
		s.commit(source, 2, 1+f.behind, 0)

		compare := func(title, prefix string, flags ...any) {
			published := resultOf(m.backup(source, prefix, flags...))
			f.memiavl("restore", m.url(prefix), copied).mustEqual(published)
			whole := m.takeSent()
			check(os.RemoveAll(copied))
			s.copyOfFirst(copied)
			pull := f.memiavl("pull", m.url(prefix), copied).mustEqual(published)
			part := m.takeSent()
			check(os.RemoveAll(copied))
			f.printf("%s: pull %.2f MB %s, restore %.1f MB: %.1f%%", title, part, pull.route(), whole, 100*part/whole)
		}
		compare("the mirror has the log", "log")
		f.memiavl("snapshot", source, "--incremental")
		compare("it has only snapshots", "snapshots", "--newest-only")
	}
}

func (pull result) route() string {
	if pull.Snapshot == 0 {
		return "by the log"
	}
	return "by a snapshot"
}
