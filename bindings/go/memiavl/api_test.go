//go:build cgo

package memiavl_test

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestBuildsWithAndWithoutCgoHaveOneAPI(t *testing.T) {
	with, without := exportedAPI(compile(t, "CGO_ENABLED=1")), exportedAPI(compile(t, "CGO_ENABLED=0"))
	equal(t, slices.Contains(with, "View.Get(string, []byte) ([]byte, error)"), true)
	for _, item := range with {
		if !slices.Contains(without, item) {
			t.Errorf("nocgo.go lacks %s", item)
		}
	}
	for _, item := range without {
		if !slices.Contains(with, item) {
			t.Errorf("only the build without cgo has %s", item)
		}
	}
}

// compile returns this package as the compiler shows it to importers.
func compile(t *testing.T, setting string) *types.Package {
	list := exec.Command("go", "list", "-export", "-f", "{{.Export}}")
	list.Env, list.Stderr = append(os.Environ(), setting), os.Stderr
	file, err := list.Output()
	if err != nil {
		t.Fatalf("the package does not compile with %s: %v", setting, err)
	}
	lookup := func(string) (io.ReadCloser, error) { return os.Open(strings.TrimSpace(string(file))) }
	return must(importer.ForCompiler(token.NewFileSet(), "gc", lookup).Import("memiavl/bindings/go/memiavl"))
}

// exportedAPI has a line for each exported name, field and method.
func exportedAPI(pkg *types.Package) (lines []string) {
	for _, name := range pkg.Scope().Names() {
		switch object := pkg.Scope().Lookup(name); object := object.(type) {
		case *types.Const:
			lines = appendExported(lines, "const ", object, fmt.Sprint(" = ", object.Val()))
		case *types.TypeName:
			if object.Exported() {
				lines = append(lines, typeAPI(object)...)
			}
		default:
			lines = appendExported(lines, "", object, "")
		}
	}
	return lines
}

func typeAPI(object *types.TypeName) (lines []string) {
	prefix, shape := object.Name()+".", object.Type().Underlying().String()
	if fields, isStruct := object.Type().Underlying().(*types.Struct); isStruct {
		shape = "struct"
		for i := 0; i < fields.NumFields(); i++ {
			lines = appendExported(lines, prefix, fields.Field(i), "")
		}
	}
	methods := types.NewMethodSet(types.NewPointer(object.Type()))
	for i := 0; i < methods.Len(); i++ {
		lines = appendExported(lines, prefix, methods.At(i).Obj(), "")
	}
	return append(lines, "type "+object.Name()+" "+shape)
}

func appendExported(lines []string, prefix string, object types.Object, suffix string) []string {
	if !object.Exported() {
		return lines
	}
	return append(lines, prefix+object.Name()+describe(object.Type())+suffix)
}

// describe leaves out the names of parameters, which are no part of an API.
func describe(typ types.Type) string {
	function, isFunction := typ.(*types.Signature)
	if !isFunction {
		return " " + typ.String()
	}
	list := func(tuple *types.Tuple) string {
		names := make([]string, tuple.Len())
		for i := range names {
			names[i] = tuple.At(i).Type().String()
		}
		return "(" + strings.Join(names, ", ") + ")"
	}
	text := list(function.Params()) + " " + list(function.Results())
	if function.Variadic() {
		text += " variadic"
	}
	return text
}
