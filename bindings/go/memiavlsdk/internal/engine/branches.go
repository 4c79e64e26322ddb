package engine

import (
	"path"
	"runtime/debug"
)

// needsSDKBranches returns the module that keeps a build from using package branch, or "".
//
// A fork of the store may have changed what a branch does. Its chain may also assert that a branch
// is a cachemulti.Store, as Ethermint does on any store. Baseapp would turn that panic into a failed
// transaction, on our nodes alone.
func needsSDKBranches(build *debug.BuildInfo) string {
	if build == nil {
		return ""
	}
	for _, module := range append([]*debug.Module{&build.Main}, build.Deps...) {
		isStore := module.Path == "cosmossdk.io/store" || module.Path == "github.com/cosmos/cosmos-sdk/store/v2"
		if isStore && module.Replace != nil && module.Replace.Path != module.Path {
			return module.Replace.Path
		}
		if path.Base(module.Path) == "ethermint" {
			return module.Path
		}
	}
	return ""
}

// UsesSDKBranches reports whether the SDK's cachekv and cachemulti take the place of package branch.
func (e *Engine) UsesSDKBranches() bool { return e.wantsSDKBranches || e.sdkBranchesFor != "" }

func (e *Engine) reportBranches() {
	if e.sdkBranchesFor != "" {
		e.config.Logger.Info("using the SDK's branches, because a module of this chain may rely on them", "needed_by", e.sdkBranchesFor)
	}
}
