// Package helpers holds the helpers for Node and the JVM, and loads them into processes: as a command
// starts, or into one that is running. A helper tells the kernel which request a call is made for.
package helpers

import _ "embed" // For the jar.

//go:generate go run ./internal/mkjar jvm jvm/underspan-helper.jar
//go:embed jvm/underspan-helper.jar
var jar []byte

const (
	scriptName = "helper.cjs"
	// jarName is also in Loader.java.
	jarName = "underspan-helper.jar"
)
