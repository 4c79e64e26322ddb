package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cosmos/cosmos-sdk/client"
	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"memiavl/bindings/go/memiavl"
	"memiavl/bindings/go/memiavlsdk/internal/tomledit"
)

// ExtendConfigCommand is documented in package memiavlsdk.
func ExtendConfigCommand(config *cobra.Command) *cobra.Command {
	if config == nil {
		config = &cobra.Command{Use: "config", Short: "Change the node's configuration"}
	}
	set := setCommandOf(config)
	run, runE := set.Run, set.RunE
	set.RunE = func(command *cobra.Command, args []string) error {
		switch {
		case len(args) == 3 && args[0] == "app" && strings.HasPrefix(args[1], prefix):
			return setInAppTOML(command, strings.TrimPrefix(args[1], prefix), args[2])
		case runE != nil:
			return runE(command, args)
		case run != nil:
			run(command, args)
			return nil
		}
		return errors.New("this command sets only keys of [memiavl], as in: set app memiavl.enable true")
	}
	return config
}

func setCommandOf(config *cobra.Command) *cobra.Command {
	for _, command := range config.Commands() {
		if command.Name() == "set" {
			return command
		}
	}
	set := &cobra.Command{Use: "set app memiavl.KEY VALUE", Short: "Set a key of [memiavl] in app.toml"}
	config.AddCommand(set)
	return set
}

func setInAppTOML(command *cobra.Command, key, text string) error {
	// These are confix's flags. Without confix they are missing, and so false.
	toStdout, _ := command.Flags().GetBool("stdout")
	skipsCheck, _ := command.Flags().GetBool("skip-validate")

	key = strings.ReplaceAll(key, "_", "-")
	value := toSetting(key, text)
	if !skipsCheck {
		if err := checkSetting(key, value); err != nil {
			return err
		}
	}
	home := client.GetClientContextFromCmd(command).HomeDir
	if home == "" {
		return errors.New("the node's home directory is not known; pass --home")
	}
	path := filepath.Join(home, "config", "app.toml")
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	edited, err := tomledit.Set(string(old), table, key, value)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if toStdout {
		_, err = fmt.Fprint(command.OutOrStdout(), edited)
		return err
	}
	return replaceFile(path, edited)
}

// toSetting reads text as confix does: as a TOML value if it is one, and else as a string.
func toSetting(key, text string) (value any) {
	var parsed map[string]any
	if value = text; toml.Unmarshal([]byte("value = "+text), &parsed) == nil && len(parsed) == 1 {
		value = parsed["value"]
	}
	if slices.Contains(listKeys, key) {
		return toList(value)
	}
	return value
}

// checkSetting refuses what would stop the node at its next start.
func checkSetting(key string, value any) error {
	settings, err := toml.Marshal(map[string]any{table: map[string]any{key: value}})
	if err != nil {
		return err
	}
	// The library reads the settings before it looks for a database, and finds none at this path.
	_, err = memiavl.Open(os.DevNull, memiavl.Options{ReadOnly: true, Settings: string(settings)})
	if errors.Is(err, memiavl.ErrInvalid) {
		return err
	}
	// A build without cgo has no library to ask.
	if !slices.Contains(settingKeys, key) {
		return fmt.Errorf("unknown key %q in [%s]", key, table)
	}
	return nil
}

// replaceFile keeps the file's mode and a link to it, and leaves it whole if the disk is full.
func replaceFile(path, text string) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	old, err := os.Stat(path)
	if err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".new-")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.WriteString(text)
	if err := errors.Join(err, file.Chmod(old.Mode().Perm()), file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
