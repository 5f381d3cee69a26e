package helpers

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// maxOptionsFile bounds what is read of a file of options, and maxImageIndex of the index of a JVM's modules.
const (
	maxOptionsFile = 16 << 20
	maxImageIndex  = 4 << 20
)

var (
	// jvmDoubts are the options with which -javaagent may fail the JVM's start or cost it a cache, and those that name a
	// file with more.
	jvmDoubts = regexp.MustCompile(`XX:[+-]?\w*(Archive|AOT|SharedSpaces|ClassList|DynamicDump|CRaC|VMOptionsFile)|XX:Flags=|` +
		`Xshare:(on|dump)|java\.system\.class\.loader|--limit-modules`)
	// nodeDoubts are those under which Node may refuse the script, or pass NODE_OPTIONS on without having run it. They
	// are also in preload.cjs, as are the next two.
	nodeDoubts    = regexp.MustCompile(`(^|[\s"])--([\w-]*(permission|policy|snapshot|config[-_]file|sea[-_]config)|run\b)`)
	simpleCommand = regexp.MustCompile(`^[\w@%+=:,./ -]+$`)
	nodeShebang   = regexp.MustCompile(`^#! ?(/usr/bin/env |/\S*/)node(js)?\s*\n`)
)

// Command returns the arguments and environment with which a command loads its helper as it starts. That is only for
// a command that is Node or a JVM, and whose options are sure to allow it. Nothing that loads a helper is inherited,
// since nobody knows the options of a descendant.
func (p *Preload) Command(args, env []string) (newArgs, newEnv []string) {
	switch {
	case takesAgent(args, env):
		args = slices.Insert(slices.Clone(args), 1, "-javaagent:"+p.jar)
	case takesScript(args, env):
		env = addOption(env, nodeVariable, "--require="+p.script) // The script takes it out again.
	default:
		return args, env
	}
	return args, setVariable(env, lifelineVariable, p.dir)
}

// program returns the file that a command's name leads to, or "".
func program(name string) string {
	path, err := exec.LookPath(name)
	if err == nil {
		path, _ = filepath.EvalSymlinks(path)
	}
	return path
}

func takesAgent(args, env []string) bool {
	java := program(args[0])
	home := filepath.Dir(filepath.Dir(java))
	if filepath.Base(java) != "java" || !canInstrument(home) || hasBuiltInOptions(home) {
		return false
	}
	words := slices.Clone(args[1:])
	for _, name := range jvmVariables {
		words = append(words, strings.Fields(variable(env, name))...)
	}
	for _, word := range words {
		if name, ok := strings.CutPrefix(strings.TrimLeft(word, `"'`), "@"); ok {
			text, ok := readOptions(name)
			// In a variable, quotes may hide the file's real name.
			if !ok || strings.ContainsAny(word, `"'`) {
				return false
			}
			word = text
		}
		// Quotes and a line's continuation may stand in the middle of an option.
		if jvmDoubts.MatchString(strings.Join(strings.FieldsFunc(word, isJVMSyntax), "")) {
			return false
		}
	}
	return true
}

func isJVMSyntax(r rune) bool { return r <= ' ' || r == '"' || r == '\'' || r == '\\' }

// canInstrument reports whether a JVM has the module java.instrument, which jlink may leave out.
func canInstrument(home string) bool {
	// Java 8 has a folder for the architecture.
	for _, dir := range []string{"lib", "lib/amd64", "lib/aarch64", "jre/lib/amd64", "jre/lib/aarch64"} {
		if _, err := os.Stat(filepath.Join(home, dir, "libinstrument.so")); err == nil {
			return true
		}
	}
	return false
}

// hasBuiltInOptions reports whether a JVM may have been made with jlink --add-options.
func hasBuiltInOptions(home string) bool {
	return bytes.Contains(readStart(filepath.Join(home, "lib/modules"), maxImageIndex), []byte("\x00options\x00"))
}

func takesScript(args, env []string) bool {
	if len(args) > 2 && slices.Contains([]string{"sh", "bash", "dash"}, filepath.Base(args[0])) && args[1] == "-c" &&
		simpleCommand.MatchString(args[2]) {
		args = strings.Fields(strings.TrimPrefix(args[2], "exec "))
	}
	if len(args) == 0 {
		return false
	}
	path := program(args[0])
	if nodeShebang.Match(readStart(path, 256)) {
		// Its arguments are the script's.
		path, args = program("node"), nil
	}
	// Under that name, a version manager has a program or a script of its own.
	if name := filepath.Base(path); name != "node" && name != "nodejs" || !bytes.HasPrefix(readStart(path, 4), []byte("\x7fELF")) {
		return false
	}
	for i, arg := range args {
		// Node takes NODE_OPTIONS from such a file only while the environment has none.
		if option, name, inline := strings.Cut(arg, "="); strings.HasPrefix(option, "--env-file") {
			if !inline && i+1 < len(args) {
				name = args[i+1]
			}
			if text, ok := readOptions(name); !ok || strings.Contains(text, nodeVariable) {
				return false
			}
		}
	}
	return !nodeDoubts.MatchString(strings.Join(args, " ") + " " + variable(env, nodeVariable))
}

// readOptions returns the text of a file, or nothing if there is none. It fails for what it cannot read whole, or
// would use up, such as a pipe.
func readOptions(name string) (string, bool) {
	info, err := os.Stat(name)
	if err != nil {
		return "", os.IsNotExist(err)
	}
	text := readStart(name, maxOptionsFile)
	return string(text), info.Mode().IsRegular() && int64(len(text)) == info.Size()
}

// readStart returns what can be read of the start of a regular file.
func readStart(name string, limit int64) []byte {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return nil
	}
	f, err := os.Open(name)
	if err != nil {
		return nil
	}
	defer f.Close()
	data, _ := io.ReadAll(io.LimitReader(f, limit))
	return data
}
