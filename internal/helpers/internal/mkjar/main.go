// Command mkjar compiles the JVM's helper. The same sources and javac give the same bytes.
//
//	mkjar SOURCE_DIR JAR
package main

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// javacVersion is that of the compiler whose output is committed.
const javacVersion = "javac 17."

const manifest = `Manifest-Version: 1.0
Premain-Class: underspan.boot.Loader
Agent-Class: underspan.boot.Loader
Can-Retransform-Classes: true
`

// helperFolder is also in HelperLoader.java.
const helperFolder = "helper/"

// annotations replaces the constants that name the stand-ins in Switch.java.
var annotations = strings.NewReplacer(
	constant("Lunderspan/boot/Switch$DontInline;"), constant("Ljdk/internal/vm/annotation/DontInline;"),
	constant("Lunderspan/boot/Switch$DontInlineInJava8;"), constant("Ljava/lang/invoke/DontInline;"),
)

// constant returns a short text as a class file holds it.
func constant(text string) string { return string([]byte{1, 0, byte(len(text))}) + text }

func main() {
	err := errors.New("usage: mkjar SOURCE_DIR JAR")
	if len(os.Args) == 3 {
		err = build(os.Args[1], os.Args[2])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "mkjar:", err)
		os.Exit(1)
	}
}

func build(source, jar string) error {
	if version, err := exec.Command("javac", "-version").CombinedOutput(); err != nil || !bytes.Contains(version, []byte(javacVersion)) {
		return errors.Join(fmt.Errorf("put JDK 17 first on PATH; javac -version said %q", version), err)
	}
	classes, err := os.MkdirTemp("", "mkjar-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(classes)
	// The patterns are well formed.
	sources, _ := filepath.Glob(filepath.Join(source, "underspan", "*.java"))
	boot, _ := filepath.Glob(filepath.Join(source, "underspan", "boot", "*.java"))
	hooks, _ := filepath.Glob(filepath.Join(source, "underspan", "*Hooks.java"))
	table, err := hookTable(hooks)
	generated := filepath.Join(classes, "GeneratedHookTable.java")
	if err := errors.Join(err, os.WriteFile(generated, []byte(table), 0o644)); err != nil {
		return err
	}
	sources = slices.Concat(sources, boot, []string{generated})
	javac := exec.Command("javac", append([]string{"--release", "8", "-encoding", "UTF-8", "-proc:none", "-d", classes}, sources...)...)
	if out, err := javac.CombinedOutput(); err != nil {
		return fmt.Errorf("javac: %w\n%s", err, strings.TrimSpace(string(out)))
	}

	var out bytes.Buffer
	archive := zip.NewWriter(&out)
	if err := store(archive, "META-INF/MANIFEST.MF", []byte(manifest)); err != nil {
		return err
	}
	compiled := os.DirFS(classes)
	for _, part := range []struct{ pattern, folder string }{{"underspan/boot/*.class", ""}, {"underspan/*.class", helperFolder}} {
		names, _ := fs.Glob(compiled, part.pattern)
		for _, name := range names {
			data, readErr := fs.ReadFile(compiled, name)
			if name == "underspan/boot/Switch.class" {
				data = []byte(annotations.Replace(string(data)))
			}
			err = errors.Join(err, readErr, store(archive, part.folder+name, data))
		}
	}
	if err := errors.Join(err, archive.Close()); err != nil {
		return err
	}
	return os.WriteFile(jar, out.Bytes(), 0o644)
}

// store adds a file without compression, whose output differs between versions of Go.
func store(archive *zip.Writer, name string, data []byte) error {
	const firstDay = 1<<5 | 1 // 1 January 1980
	w, err := archive.CreateRaw(&zip.FileHeader{
		Name: name, ReaderVersion: 10, ModifiedDate: firstDay, CRC32: crc32.ChecksumIEEE(data), //nolint:staticcheck // CreateRaw ignores Modified.
		CompressedSize64: uint64(len(data)), UncompressedSize64: uint64(len(data)),
	})
	if err == nil {
		_, err = w.Write(data)
	}
	return err
}
