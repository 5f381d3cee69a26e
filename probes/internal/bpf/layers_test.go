package bpf

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// layers lists what bpf/ holds, from the bottom up.
var layers = []string{"lib", "conn", "request", "protocols", "inject", "runtimes", "driver", "hooks", "underspan.c"}

var include = regexp.MustCompile(`(?m)^\s*#\s*include\s*"([^"]+)"`)

// layerOf returns -1 for a path that is in no layer.
func layerOf(path string) int {
	if !fs.ValidPath(path) {
		return -1
	}
	top, _, _ := strings.Cut(path, "/")
	return slices.Index(layers, top)
}

// strayIncludes returns those that point upward, or that lead from or to no known layer.
func strayIncludes(t *testing.T, source fs.FS) (stray []string) {
	t.Helper()
	err := fs.WalkDir(source, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := fs.ReadFile(source, path)
		for _, match := range include.FindAllStringSubmatch(string(text), -1) {
			if to := layerOf(match[1]); to < 0 || to > layerOf(path) {
				stray = append(stray, path+" includes "+match[1])
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return stray
}

func TestNoIncludePointsUpward(t *testing.T) {
	for _, stray := range strayIncludes(t, os.DirFS("../../../bpf")) {
		t.Errorf("%s, which is not at or below it in %v", stray, layers)
	}
}

func TestStrayIncludesAreFound(t *testing.T) {
	got := strayIncludes(t, fstest.MapFS{
		"conn/a.h":  {Data: []byte("#include \"lib/b.h\"\n#include \"conn/b.h\"\n#include \"driver/b.h\"\n")},
		"lib/a.h":   {Data: []byte("#include \"lib/../hooks/b.h\"\n")},
		"other/a.h": {Data: []byte("#include \"lib/b.h\"\n")},
	})
	want := []string{"conn/a.h includes driver/b.h", "lib/a.h includes lib/../hooks/b.h", "other/a.h includes lib/b.h"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
