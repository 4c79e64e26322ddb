package compat

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
)

var (
	binary = flag.String("memiavl", "", "the absolute path of the memiavl binary")
	seed   = flag.Uint64("seed", 0, "the seed of the histories; 0 picks a fresh one")
)

func TestMain(m *testing.M) {
	flag.Parse()
	if *binary == "" {
		fmt.Fprintln(os.Stderr, "name the binary with -memiavl, or run scripts/test-go.sh")
		os.Exit(2)
	}
	if *seed == 0 {
		*seed = rand.Uint64()
	}
	fmt.Printf("seed %d; to repeat: scripts/test-go.sh %s -seed %[1]d\n", *seed, *binary)
	os.Exit(m.Run())
}

// newRandom gives each test a sequence of its own, so that it repeats when run alone.
func newRandom(t *testing.T) *rand.Rand {
	name := fnv.New64()
	name.Write([]byte(t.Name()))
	return rand.New(rand.NewPCG(*seed, name.Sum64()))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireEqual(t *testing.T, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s is %x, not %x", what, got, want)
	}
}

// hexBytes is how the command spells bytes in JSON.
type hexBytes []byte

func (b hexBytes) MarshalText() ([]byte, error) {
	return hex.AppendEncode(nil, b), nil
}

func (b *hexBytes) UnmarshalText(text []byte) (err error) {
	*b, err = hex.AppendDecode([]byte{}, text)
	return err
}

// report holds the fields that most commands print.
type report struct {
	Version int64    `json:"version"`
	AppHash hexBytes `json:"app_hash"`
	Chunks  int      `json:"chunks"`
}

// memiavl runs the command with --json, and decodes what it prints.
func memiavl[T any](t *testing.T, stdin []byte, args ...string) (result T) {
	t.Helper()
	var stderr bytes.Buffer
	command := exec.Command(*binary, append(args, "--json")...)
	command.Stdin, command.Stderr = bytes.NewReader(stdin), &stderr
	stdout, err := command.Output()
	if err != nil {
		t.Fatalf("memiavl %q: %v\n%s", args, err, &stderr)
	}
	check(t, json.Unmarshal(stdout, &result))
	return result
}
