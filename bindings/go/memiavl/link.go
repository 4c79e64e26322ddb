package memiavl

// #cgo LDFLAGS: -lmemiavl_c -lm -ldl -lpthread
import "C"
