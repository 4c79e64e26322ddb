//go:build !linux

package main

import "os"

func canBeCold(string) bool { return false }

func dropFromPageCache(*os.File) { panic("only Linux can drop a file from the page cache") }
