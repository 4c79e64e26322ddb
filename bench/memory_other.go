//go:build !linux

package main

import "errors"

var errNeedsLinux = errors.New("the cold benchmark runs only on Linux")

func holdMemory(int64) (memoryHolder, error) { return nil, errNeedsLinux }

func holdAllBut(int64) error { return errNeedsLinux }

func dropFromCache(string) error { return errNeedsLinux }

func bytesReadByChildren() int64 { return 0 }
