package main

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestSettingsAreThoseOfTheNodeThatWillUseTheDatabase(t *testing.T) {
	home := t.TempDir()
	dir := filepath.Join(home, "data", "memiavl.db")
	expect := func(dir string, expected map[string]any) {
		t.Helper()
		if settings, err := settingsFor(dir); err != nil || !reflect.DeepEqual(settings, expected) {
			t.Fatalf("%v, %v", settings, err)
		}
	}
	write := func(text string) {
		os.Mkdir(filepath.Join(home, "config"), 0o700)
		if err := os.WriteFile(filepath.Join(home, "config", "app.toml"), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	expect(dir, nil)
	write("\ufeffpruning = \"nothing\"\r\n[memiavl]\r\ncheckpoint-interval = 500\r\n")
	expect(dir+"/", map[string]any{"checkpoint-interval": int64(500)})
	expect(filepath.Join(home, "elsewhere", "memiavl.db"), nil)
	write("[memiavl]\nsync = manual\n")
	if _, err := settingsFor(dir); err == nil || !strings.Contains(err.Error(), "app.toml: line 2") {
		t.Fatal(err)
	}
}
