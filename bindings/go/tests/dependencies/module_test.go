package dependencies

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// module is a directory with a go.mod.
type module struct {
	t   *testing.T
	dir string
}

// ourModule takes a path from the root of the repository.
func ourModule(t *testing.T, path string) module {
	dir, err := filepath.Abs(filepath.Join("../../../..", path))
	if err != nil {
		t.Fatal(err)
	}
	return module{t, dir}
}

func (m module) write(name, text string) {
	path := filepath.Join(m.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		m.t.Fatal(err)
	}
}

func (m module) writeImports(name string, packages ...string) {
	text := "package chain\n"
	for _, path := range packages {
		text += fmt.Sprintf("import _ %q\n", path)
	}
	m.write(name, text)
}

// run returns the standard output of a go command that must succeed.
func (m module) run(arguments ...string) string {
	m.t.Helper()
	var stderr strings.Builder
	command := exec.Command("go", arguments...)
	command.Dir, command.Stderr, command.Env = m.dir, &stderr, append(os.Environ(), "GOWORK=off")
	stdout, err := command.Output()
	if err != nil {
		m.t.Fatalf("go %s, in %s: %v\n%s%s", strings.Join(arguments, " "), m.dir, err, stdout, &stderr)
	}
	return string(stdout)
}

func (m module) decode(result any, arguments ...string) {
	m.t.Helper()
	if err := json.Unmarshal([]byte(m.run(arguments...)), result); err != nil {
		m.t.Fatal(err)
	}
}

// requirements has the version of each module that is not ours, and the lines "go" and "toolchain".
// A tidy go.mod names every module that a package or its tests are built from.
func (m module) requirements() map[string]string {
	var file struct {
		Go, Toolchain string
		Require       []struct{ Path, Version string }
	}
	m.decode(&file, "mod", "edit", "-json")
	versions := map[string]string{"go": file.Go, "toolchain": file.Toolchain}
	for _, required := range file.Require {
		if !strings.HasPrefix(required.Path, "memiavl/") {
			versions[required.Path] = required.Version
		}
	}
	return versions
}

// compiledVersions is requirements with the replace lines applied.
func (m module) compiledVersions() map[string]string {
	var file struct {
		Replace []struct {
			Old, New struct{ Path, Version string }
		}
	}
	m.decode(&file, "mod", "edit", "-json")
	versions := m.requirements()
	for _, replace := range file.Replace {
		versions[replace.Old.Path] = replace.New.Version
	}
	return versions
}

// changes lists what was added, removed or moved to another version.
func changes(before, after map[string]string) (lines []string) {
	for _, side := range []map[string]string{before, after} {
		for name := range side {
			if before[name] != after[name] {
				lines = append(lines, fmt.Sprintf("%s: %q => %q", name, before[name], after[name]))
			}
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}
