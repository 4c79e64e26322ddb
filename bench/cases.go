package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// How many blocks memiavl bench takes from an input by default.
const defaultInputBlocks = 500

// benchCase is a shape to generate, or the path of an input. A size of 0 stands for the default.
type benchCase struct {
	name, shape, path string
	keys, blocks      int
}

func parseCase(text string) (parsed benchCase, err error) {
	for field := range strings.SplitSeq(text, ",") {
		switch name, value, _ := strings.Cut(field, "="); name {
		case "name":
			parsed.name = value
		case "shape":
			parsed.shape = value
		case "workload":
			parsed.path = value
			// A wrong path must not wait for the cases before it to be found.
			if value != "-" {
				_, err = os.Stat(value)
			}
		case "keys":
			parsed.keys, err = parseCount(value)
		case "blocks":
			parsed.blocks, err = parseCount(value)
		default:
			err = fmt.Errorf("%q is not shape, workload, keys, blocks or name", name)
		}
		if err != nil {
			return parsed, err
		}
	}
	if (parsed.shape == "") == (parsed.path == "") {
		return parsed, errors.New("it needs either shape=NAME or workload=PATH")
	}
	if parsed.path != "" && parsed.keys != 0 {
		return parsed, errors.New("only a shape takes keys")
	}
	return parsed, nil
}

func parseCount(text string) (int, error) {
	count, err := strconv.ParseInt(text, 0, 0)
	if err != nil || count < 1 {
		return 0, fmt.Errorf("%q is not a number above 0", text)
	}
	return int(count), nil
}

// chosenCases completes each -case from the other flags, or makes the only case from them.
func chosenCases() []benchCase {
	given := cases
	if *input != "" {
		given = []benchCase{{path: *input}}
	} else if len(given) == 0 {
		given = []benchCase{{shape: *shape}}
	}
	var chosen []benchCase
	for _, c := range given {
		c.name = cmp.Or(c.name, c.shape, filepath.Base(c.path))
		c.keys, c.blocks = cmp.Or(c.keys, *keys), cmp.Or(c.blocks, *blocks)
		if c.path != "" {
			c.blocks = cmp.Or(c.blocks, defaultInputBlocks)
		}
		chosen = append(chosen, c)
	}
	return chosen
}

// prepare gives the case as files that every store can read, and writes them if it must.
func (c benchCase) prepare(scratch string) (*workload, error) {
	if c.path != "" && isPlainWorkload(c.path) {
		return openWorkload(c.path, c.blocks)
	}
	dir := filepath.Join(scratch, "workload")
	args := []string{"bench", "--write-workload", dir}
	if c.path != "" {
		args = append(args, "--workload", c.path)
	} else if args = append(args, "--shape", c.shape); c.keys != 0 {
		args = append(args, "--keys", strconv.Itoa(c.keys))
	}
	if c.blocks != 0 {
		args = append(args, "--blocks", strconv.Itoa(c.blocks))
	}
	if _, err := output(*memiavl, args...); err != nil {
		return nil, err
	}
	return openWorkload(dir, c.blocks)
}
