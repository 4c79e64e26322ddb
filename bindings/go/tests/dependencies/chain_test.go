package dependencies

import (
	"os"
	"slices"
	"strings"
	"testing"
)

const (
	sdk   = "github.com/cosmos/cosmos-sdk"
	store = "memiavl/bindings/go/memiavlsdk"
)

func TestTheStoreChangesNoVersionOfAChain(t *testing.T) {
	for name, newChain := range map[string]func(*testing.T) module{
		"the oldest supported SDK": func(t *testing.T) module { return chainOn(t, "v0.50.11", "1.21") },
		"SDK 0.50.15":              func(t *testing.T) module { return chainOn(t, "v0.50.15", "1.22.11") },
		"wasmd 0.61.15":            func(t *testing.T) module { return copyOf(t, "github.com/CosmWasm/wasmd@v0.61.15") },
	} {
		t.Run(name, func(t *testing.T) { requireNoChange(t, adopt(newChain(t), ourModule(t, "bindings/go/memiavlsdk"))) })
	}
}

func TestTheSecondGenerationChangesNoVersionOfAChain(t *testing.T) {
	for name, newChain := range map[string]func(*testing.T) module{
		"SDK 0.54.0":       func(t *testing.T) module { return chainOn(t, "v0.54.0", "1.25.9") },
		"SDK 0.55.0":       func(t *testing.T) module { return chainOn(t, "v0.55.0", "1.26.5") },
		"cosmos/evm 0.7.3": func(t *testing.T) module { return copyOf(t, "github.com/cosmos/evm@v0.7.3") },
	} {
		t.Run(name, func(t *testing.T) {
			chain := newChain(t)
			chain.run("mod", "edit", "-replace="+store+"="+ourModule(t, "bindings/go/memiavlsdk").dir)
			requireNoChange(t, adopt(chain, ourModule(t, "bindings/go/memiavlsdk/v2")))
		})
	}
}

func requireNoChange(t *testing.T, changed []string) {
	if changed != nil {
		t.Fatalf("the store changes the chain's go.mod:\n%s", strings.Join(changed, "\n"))
	}
}

func TestAStoreThatRequiresMoreIsNoticed(t *testing.T) {
	greedy := module{t, t.TempDir()}
	if err := os.CopyFS(greedy.dir, os.DirFS(ourModule(t, "bindings/go/memiavlsdk").dir)); err != nil {
		t.Fatal(err)
	}
	greedy.run("mod", "edit", "-go=1.24.0", "-require=github.com/spf13/cast@v1.10.0",
		"-replace=memiavl/bindings/go/memiavl="+ourModule(t, "bindings/go/memiavl").dir)
	greedy.run("mod", "tidy")
	changed := adopt(chainOn(t, "v0.50.15", "1.22.11"), greedy)
	for _, expected := range []string{`go: "1.22.11" => "1.24.0"`, `github.com/spf13/cast: "v1.7.1" => "v1.10.0"`} {
		if !slices.Contains(changed, expected) {
			t.Errorf("%s is not among the changes %q", expected, changed)
		}
	}
}

// chainOn imports little more than every chain must, so that little hides what the store brings.
func chainOn(t *testing.T, sdkVersion, goVersion string) module {
	chain := module{t, t.TempDir()}
	chain.write("go.mod", "module chain\ngo "+goVersion+"\nrequire "+sdk+" "+sdkVersion+"\n")
	chain.writeImports("app.go", sdk+"/baseapp", sdk+"/server", sdk+"/x/bank")
	chain.run("mod", "tidy")
	if now := chain.requirements(); now[sdk] != sdkVersion || now["go"] != goVersion {
		t.Fatalf("without the store, the chain is already on SDK %s and Go %s", now[sdk], now["go"])
	}
	return chain
}

func copyOf(t *testing.T, release string) module {
	chain := module{t, t.TempDir()}
	var download struct{ Dir string }
	chain.decode(&download, "mod", "download", "-json", release)
	if err := os.CopyFS(chain.dir, os.DirFS(download.Dir)); err != nil {
		t.Fatal(err)
	}
	chain.run("mod", "tidy")
	return chain
}

// adopt follows docs/start/cosmos-sdk.md with every public package of the store, and returns what changes.
func adopt(chain, ours module) []string {
	before := chain.requirements()
	packages := slices.DeleteFunc(strings.Fields(ours.run("list", "-find", "./...")), func(path string) bool {
		return strings.Contains(path, "/internal/")
	})
	chain.writeImports("adoption/memiavl.go", packages...)
	path, version := strings.TrimSpace(ours.run("list", "-m")), "@v0.0.0"
	if path != store {
		version = "@v2.0.0"
	}
	chain.run("mod", "edit", "-require="+path+version, "-replace="+path+"="+ours.dir,
		"-replace=memiavl/bindings/go/memiavl="+ourModule(chain.t, "bindings/go/memiavl").dir)
	chain.run("mod", "tidy")
	if !slices.Contains(strings.Fields(chain.run("list", "-deps", "./adoption")), path) {
		chain.t.Fatal("the chain does not use the store")
	}
	return changes(before, chain.requirements())
}
