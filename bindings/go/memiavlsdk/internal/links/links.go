// Package links keeps a database's links to other disks across an import, which needs an empty
// directory. Each link waits beside the database until that is next opened. The files behind it are
// left alone.
package links

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// An operator may have linked these.
const (
	Archive = "__archive"
	Index   = "__history"
)

// NodesImport ends the name of the file that lies beside a database while its node imports by itself.
const NodesImport = ".stock-import"

var linkable = []string{Archive, Index}

// Beside returns the path of a file that belongs to a database and lies outside it.
func Beside(dir, suffix string) string {
	if absolute, err := filepath.Abs(dir); err == nil {
		dir = absolute
	}
	return dir + suffix
}

// RemoveBeside durably removes such a file, if it exists.
func RemoveBeside(dir, suffix string) error {
	path := Beside(dir, suffix)
	if _, missing := os.Lstat(path); missing != nil {
		return nil
	}
	return errors.Join(os.Remove(path), SyncParent(path))
}

// Saved returns where a link waits.
func Saved(dir, name string) string { return Beside(dir, "."+name) }

// Save makes a copy of each link beside the database.
func Save(dir string) error {
	for _, name := range linkable {
		if err := copyLink(filepath.Join(dir, name), Saved(dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// PutBack makes each saved link in the database again.
func PutBack(dir string) error {
	for _, name := range linkable {
		if err := PutBackOne(dir, name); err != nil {
			return err
		}
	}
	return nil
}

// PutBackOne makes the link of this name in the database again, if it is saved.
func PutBackOne(dir, name string) error { return copyLink(Saved(dir, name), filepath.Join(dir, name)) }

// SetAside is [Save], and then takes the links out of the database.
func SetAside(dir string) error {
	if err := Save(dir); err != nil {
		return err
	}
	return removeEach(func(name string) string { return filepath.Join(dir, name) })
}

// Forget needs the database to be open: until then, another process may be importing.
func Forget(dir string) error {
	return removeEach(func(name string) string { return Saved(dir, name) })
}

// sharedDir lies behind a link. The library begins an archive beside such a name, as in an empty directory.
const sharedDir = "older-tmp"

// Share saves links for a new database, guest, that lead to the same disks as those of dir.
func Share(dir, guest string) error {
	if err := Unshare(dir, guest); err != nil {
		return err
	}
	for _, name := range linkable {
		link, err := filepath.Abs(filepath.Join(dir, name))
		if _, notLink := os.Readlink(link); err == nil && notLink != nil {
			continue
		}
		disk, err := filepath.EvalSymlinks(link)
		if err != nil {
			return fmt.Errorf("%s leads nowhere; mount its disk: %w", link, err)
		}
		place := filepath.Join(disk, sharedDir)
		if err := errors.Join(os.Mkdir(place, 0o777), SyncParent(place)); err != nil {
			return err
		}
		if err := errors.Join(os.Symlink(place, Saved(guest, name)), SyncParent(guest)); err != nil {
			return err
		}
	}
	return nil
}

// Unshare removes the saved links of guest, and its files behind the links of dir.
func Unshare(dir, guest string) error {
	err := Forget(guest)
	for _, name := range linkable {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name, sharedDir)))
	}
	return err
}

func removeEach(pathOf func(name string) string) (err error) {
	for _, name := range linkable {
		if _, notLink := os.Readlink(pathOf(name)); notLink == nil {
			err = errors.Join(err, os.Remove(pathOf(name)))
		}
	}
	return err
}

// copyLink is durable. It does nothing if from is no link, or if to exists.
func copyLink(from, to string) error {
	target, err := os.Readlink(from)
	if err != nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o777); err != nil {
		return err
	}
	if err := os.Symlink(target, to); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cannot keep the link %s across an import: %w", from, err)
	}
	return SyncParent(to)
}

// SyncParent makes the name of a file durable.
func SyncParent(path string) error {
	parent, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(parent.Sync(), parent.Close())
}
