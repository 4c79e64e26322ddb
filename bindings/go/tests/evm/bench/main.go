// Command bench times whole blocks of the EVM chain, on memiavl and on the stock store. It calls
// FinalizeBlock and Commit itself, without CometBFT. It needs Linux. Run it with make bench-evm.
//
// With the argument "fleet" it measures mirrors, replicas and clones. Run that with make bench-fleet.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
)

type options struct {
	population           population
	txs, warmUp, blocks  int
	runs                 int
	blockSTM             bool
	setups               []setup
	dir, keep, profileTo string
}

func main() {
	serveIfChild()
	if err := run(os.Args[1:], os.Stdout, os.Stderr); err != nil {
		fmt.Fprintln(os.Stderr, "error:", err)
		os.Exit(1)
	}
}

func run(arguments []string, report, progress io.Writer) error {
	if len(arguments) > 0 && arguments[0] == "fleet" {
		return runFleet(arguments[1:], report, progress)
	}
	o, err := parseFlags(arguments)
	if err != nil {
		return err
	}
	c, err := compare(o, progress)
	if err != nil {
		return err
	}
	return c.print(report)
}

func parseFlags(arguments []string) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ExitOnError)
	o.addChainFlags(flags)
	flags.IntVar(&o.warmUp, "warm-up", 5, "blocks before those that are timed")
	flags.IntVar(&o.blocks, "blocks", 25, "blocks to time")
	flags.IntVar(&o.runs, "runs", 5, "turns for each setup")
	flags.BoolVar(&o.blockSTM, "block-stm", false, "execute with Block-STM; by default in sequence, as the SDK does")
	names := flags.String("setups", setupNames(), "what to compare")
	flags.StringVar(&o.dir, "dir", "", "where each turn gets its copy of the state (default: the temporary directory)")
	flags.StringVar(&o.keep, "keep", "", "keep the genesis states and the signed blocks in this directory, and use them again")
	flags.StringVar(&o.profileTo, "profiles", "", "keep each turn's CPU profile in this directory, as SETUP-RUN.pprof")
	if err := flags.Parse(arguments); err != nil {
		return o, err
	}
	if err := o.check(flags); err != nil {
		return o, err
	}
	o.setups, err = findSetups(*names)
	return o, err
}

func (o *options) addChainFlags(flags *flag.FlagSet) {
	flags.IntVar(&o.population.Accounts, "accounts", 50_000, "accounts in the genesis")
	flags.IntVar(&o.population.Holders, "holders", 400_000, "holders of the token in the genesis")
	flags.IntVar(&o.population.Senders, "senders", 2_000, "accounts that sign transactions")
	flags.IntVar(&o.txs, "txs", 200, "transactions in a block")
}

func (o *options) check(flags *flag.FlagSet) error {
	switch p := o.population; {
	case flags.NArg() > 0:
		return fmt.Errorf("%q is not a flag; see -help", flags.Arg(0))
	case min(p.Senders, o.txs, o.blocks, o.runs) < 1 || o.warmUp < 0:
		return errors.New("-senders, -txs, -blocks and -runs must be at least 1, and -warm-up at least 0")
	case p.Senders > min(p.Accounts, p.Holders):
		return errors.New("-accounts and -holders include the senders, so they must be at least -senders")
	}
	return nil
}
