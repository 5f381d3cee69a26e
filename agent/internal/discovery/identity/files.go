package identity

import (
	"io"
	"io/fs"
	"strings"
)

// Bounds on what is read to name a process: the bytes of a file, the files of one kind, and the entries of a folder.
const maxFile, maxFiles, maxEntries = 256 << 10, 8, 64

// open takes an absolute path too, and returns nil if there is no such file.
func open(files fs.FS, name string) fs.File {
	if files == nil {
		return nil
	}
	file, err := files.Open(strings.TrimPrefix(name, "/"))
	if err != nil {
		return nil
	}
	return file
}

// readFile returns the start of a file, or "".
func readFile(files fs.FS, name string) string {
	file := open(files, name)
	if file == nil {
		return ""
	}
	defer func() { _ = file.Close() }()
	text, _ := io.ReadAll(io.LimitReader(file, maxFile))
	return strings.TrimPrefix(string(text), "\ufeff")
}

func (p Process) readFile(name string) string { return readFile(p.Root, p.abs(name)) }

func (p Process) readDir(name string) []fs.DirEntry {
	file := open(p.Root, name)
	if file == nil {
		return nil
	}
	defer func() { _ = file.Close() }()
	var entries []fs.DirEntry
	if dir, ok := file.(fs.ReadDirFile); ok {
		entries, _ = dir.ReadDir(maxEntries)
	}
	return entries
}
