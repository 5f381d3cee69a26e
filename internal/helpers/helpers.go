// Package helpers holds the helpers for Node, the JVM and .NET, and loads them into processes: as a command
// starts, or into one that is running. A helper tells the kernel which request a call is made for.
package helpers

import _ "embed" // For the jar and the assembly.

//go:generate go run ./internal/mkjar jvm jvm/underspan-helper.jar
//go:embed jvm/underspan-helper.jar
var jar []byte

//go:generate ../../scripts/dotnet-helper dotnet/underspan-helper.dll
//go:embed dotnet/underspan-helper.dll
var assembly []byte

const (
	scriptName = "helper.cjs"
	// jarName is also in Loader.java.
	jarName = "underspan-helper.jar"
)
