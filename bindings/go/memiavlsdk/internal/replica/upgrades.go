package replica

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/encoding/protowire"

	"memiavl/bindings/go/memiavl"
)

// These are x/upgrade's. It is a module of its own up to SDK 0.53, which a chain need not have.
const (
	upgradeStore     = "upgrade"
	upgradeService   = "cosmos.upgrade.v1beta1.Query"
	planKey, doneKey = 0, 1
	planName         = 1
	planHeight       = 3
	planInfo         = 4
)

// plan is as in upgrade-info.json.
type plan struct {
	Name   string `json:"name"`
	Height int64  `json:"height"`
	Info   string `json:"info,omitempty"`
}

// upgrades tells whether a version is one for this binary, by the rules that x/upgrade has for a node.
//
// It goes by the upgrade that is done and not by the plan, which validators may skip. So the old
// binary also serves for as long as the chain halts.
type upgrades struct {
	mounted    []string
	infoFile   string
	hasHandler func(name string) bool
	// As of the version that was checked last.
	planned plan
}

// tooNewError is for a version from before the upgrade that the binary is for.
type tooNewError struct {
	error
	isUpgradeNext bool
}

func newUpgrades(app *application, home string) *upgrades {
	u := &upgrades{mounted: app.store.DurableStores(), infoFile: filepath.Join(home, "data", "upgrade-info.json")}
	app.base.RegisterGRPCServer(u)
	return u
}

// RegisterService finds the module's keeper, which is also its query service.
func (u *upgrades) RegisterService(service *grpc.ServiceDesc, implementation any) {
	if keeper, ok := implementation.(interface{ HasHandler(string) bool }); ok && service.ServiceName == upgradeService {
		u.hasHandler = keeper.HasHandler
	}
}

func (u *upgrades) check(view *memiavl.View) error {
	stores, err := view.Stores()
	if err != nil {
		return err
	}
	var done, planned plan
	if slices.Contains(stores, upgradeStore) {
		if done, planned, err = readUpgrades(view); err != nil {
			return fmt.Errorf("cannot read the chain's upgrades: %w", err)
		}
	}
	if u.hasHandler == nil {
		// A fork hides its keeper. The binary is then taken to be that of the first version it sees.
		u.hasHandler = func(name string) bool { return name == done.Name }
	}
	if done.Name != "" && !u.hasHandler(done.Name) {
		return u.askFor(done)
	}
	u.planned = planned

	height := int64(view.Version())
	isUpgradeNext := planned.Height == height+1
	switch missing, unknown := without(u.mounted, stores), without(stores, u.mounted); {
	case planned.Name != "" && u.hasHandler(planned.Name):
		return &tooNewError{fmt.Errorf("this binary is too new for height %d: it is for the upgrade %q at height %d; "+
			"run the previous one until then", height, planned.Name, planned.Height), isUpgradeNext}
	case len(missing) > 0:
		return &tooNewError{fmt.Errorf("this binary has the stores %q, which height %d lacks; "+
			"run the binary that the chain's nodes run at that height", missing, height), isUpgradeNext}
	case len(unknown) > 0:
		return fmt.Errorf("height %d has the stores %q, which this binary lacks; "+
			"run the binary that the chain's nodes run at that height", height, unknown)
	}
	return nil
}

// askFor leaves the file and the words that a node leaves for cosmovisor.
func (u *upgrades) askFor(done plan) error {
	if u.planned.Name == done.Name {
		done.Info = u.planned.Info
	}
	text, err := json.Marshal(done)
	return errors.Join(
		fmt.Errorf("UPGRADE %q NEEDED at height: %d: start the replica again with the chain's new binary", done.Name, done.Height),
		err, os.MkdirAll(filepath.Dir(u.infoFile), 0o755), os.WriteFile(u.infoFile, text, 0o600))
}

func without(names, others []string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(others, name) })
}

// readUpgrades gives no name for one that does not exist.
func readUpgrades(view *memiavl.View) (lastDone, planned plan, err error) {
	done, err := view.Iterator(upgradeStore, memiavl.Range{Start: []byte{doneKey}, End: []byte{doneKey + 1}, Reverse: true})
	if err != nil {
		return lastDone, planned, err
	}
	defer done.Close()
	if done.Next() && len(done.Key()) > 9 {
		lastDone = plan{Name: string(done.Key()[9:]), Height: int64(binary.BigEndian.Uint64(done.Key()[1:]))}
	}
	fields, err := view.Get(upgradeStore, []byte{planKey})
	for len(fields) > 0 {
		number, _, length := protowire.ConsumeField(fields)
		if length < 0 {
			return lastDone, planned, protowire.ParseError(length)
		}
		_, _, tagLength := protowire.ConsumeTag(fields)
		switch value := fields[tagLength:length]; number {
		case planName:
			planned.Name, _ = protowire.ConsumeString(value)
		case planInfo:
			planned.Info, _ = protowire.ConsumeString(value)
		case planHeight:
			height, _ := protowire.ConsumeVarint(value)
			planned.Height = int64(height)
		}
		fields = fields[length:]
	}
	return lastDone, planned, errors.Join(err, done.Err())
}
