// Package dependencies tests what our go.mod files do to a chain's, and to the time that CI takes.
// It compiles none of those modules. Run it with make test-dependencies.
package dependencies
