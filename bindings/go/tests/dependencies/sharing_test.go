package dependencies

import (
	"slices"
	"testing"
)

// One other version low in the graph makes Go compile the whole SDK once more, which takes minutes.
func TestModulesShareTwoSetsOfVersions(t *testing.T) {
	const onSDK50, onSDK53 = "bindings/go/memiavlsdk", "bindings/go/tests/wasmd"
	for _, test := range []struct {
		path, sharesWith string
		except           []string
	}{
		{"bindings/go/memiavlsdk/exampled", onSDK50, nil},
		{"bindings/go/memiavlsdk/tools", onSDK50, nil},
		{"bindings/go/tests/network", onSDK50, nil},
		// It compares us with the newest iavl, which little else imports.
		{"compat", onSDK53, []string{"github.com/cosmos/iavl"}},
	} {
		shared := ourModule(t, test.sharesWith).compiledVersions()
		for name, version := range ourModule(t, test.path).compiledVersions() {
			isFree := name == "go" || shared[name] == "" || slices.Contains(test.except, name)
			if !isFree && version != shared[name] {
				t.Errorf("%s requires %s %s, and %s has %s", test.path, name, version, test.sharesWith, shared[name])
			}
		}
	}
}
