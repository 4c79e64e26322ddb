package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
)

// result is one run of one store.
type result struct {
	appHash string
	figures map[string]float64
}

func output(program string, args ...string) ([]byte, error) {
	command := exec.Command(program, args...)
	command.Stdin, command.Stderr = os.Stdin, os.Stderr
	printed, err := command.Output()
	if err != nil {
		return nil, fmt.Errorf("%s %s: %w", program, strings.Join(args, " "), err)
	}
	return printed, nil
}

func measure(program string, args []string) (result, error) {
	printed, err := output(program, args...)
	if err != nil {
		return result{}, err
	}
	var fields map[string]any
	if err := json.Unmarshal(printed, &fields); err != nil {
		return result{}, fmt.Errorf("%s: %w", program, err)
	}
	measured := result{figures: map[string]float64{}}
	measured.appHash, _ = fields["app_hash"].(string)
	for name, field := range fields {
		if value, ok := field.(float64); ok {
			measured.figures[name] = value
		}
	}
	return measured, nil
}
