package node

import (
	"github.com/spf13/cobra"
)

// What a flag takes, as its help says. Viper must not know these names, or it would turn the text
// into a zero where there is none or it is wrong.
const (
	takesNothing = ""
	takesNumber  = "number"
	takesSize    = "size"
	takesName    = "name"
	takesList    = "list"
)

// flagHelp has each of settingKeys but "enable". Cronos's names have no usage, and are hidden.
var flagHelp = map[string]struct{ takes, usage string }{
	"async-commit-buffer":   {takes: takesNumber},
	"cache-size":            {takes: takesNumber},
	"snapshot-interval":     {takes: takesNumber},
	"snapshot-keep-recent":  {takes: takesNumber},
	"snapshot-writer-limit": {takes: takesNumber},
	"zero-copy":             {takes: takesNothing},

	"archive":                   {takesNothing, "Keep every version, also at later starts"},
	"background-snapshots":      {takesNothing, "Write memiavl snapshots on a thread of their own"},
	"base":                      {takesName, "What an incremental snapshot is based on: previous or last-full"},
	"checkpoint-interval":       {takesNumber, "Blocks between the snapshots that an archive keeps"},
	"full-interval":             {takesNumber, "Blocks between full memiavl snapshots"},
	"history-cache":             {takesNumber, "How many replayed stores and versions stay in memory"},
	"history-index":             {takesNothing, "Keep the index by which old versions are read and proved without a replay"},
	"iavl-rules":                {takesName, "The release of cosmos/iavl whose hashes to match: v1 or v0"},
	"incremental-interval":      {takesNumber, "Blocks between incremental memiavl snapshots; 0 for none"},
	"incremental-trees":         {takesList, "The stores that may have incremental snapshots, as in bank,evm"},
	"keep-recent":               {takesNumber, "How many memiavl snapshots to keep besides the newest; replaces --pruning"},
	"keep-versions":             {takesNumber, "Keep at least this many versions; replaces --pruning"},
	"log-segment-bytes":         {takesSize, "The size at which the write-ahead log starts a new file"},
	"max-decompression-ratio":   {takesNumber, "Refuse a state-sync snapshot that expands more than this many times"},
	"max-item-bytes":            {takesSize, "Refuse a larger item in a state-sync snapshot"},
	"memory-budget":             {takesSize, "Memory for state that is not yet in a snapshot, as in 2GiB"},
	"portable-hash":             {takesNothing, "Hash without memiavl's own code for SHA-NI"},
	"query-timeout-ms":          {takesNumber, "How long a store query of an old height may take; 0 for no limit"},
	"recent-versions":           {takesNumber, "How many versions before the latest stay in memory"},
	"sdk-branches":              {takesNothing, "Branch the state with the SDK's cachekv and cachemulti, which are slower"},
	"snapshot-bytes-per-second": {takesSize, "How fast a background snapshot is written; 0 for no limit"},
	"sync":                      {takesName, "When the write-ahead log is synced: every-commit, background or manual"},
	"threads":                   {takesNothing, "Let memiavl start threads"},
	"warm-up":                   {takesNothing, "Read the state into the page cache at the start"},
	"writer-limit":              {takesNumber, "How many stores a snapshot writes at once"},
}

// AddStartFlags is documented in package memiavlsdk.
func AddStartFlags(command *cobra.Command) {
	for _, key := range settingKeys {
		name, help := prefix+key, flagHelp[key]
		switch {
		case command.Flag(name) != nil:
		case key == "enable":
			command.Flags().Bool(name, false, "Keep the state in data/memiavl.db instead of data/application.db")
		default:
			flag := command.Flags().VarPF(&textFlag{takes: help.takes}, name, "", help.usage)
			flag.Hidden = help.usage == ""
			if help.takes == takesNothing {
				flag.NoOptDefVal = "true"
			}
		}
	}
}

// textFlag leaves the reading to the library. Its default is empty, which no one can take for a
// choice, as they could a 0 or false.
type textFlag struct{ takes, text string }

func (f *textFlag) Type() string { return f.takes }

func (f *textFlag) String() string { return f.text }

func (f *textFlag) Set(text string) error {
	f.text = text
	return nil
}
