package identity

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"
)

var (
	// genericNames say how a program starts, not what it is.
	genericNames = words("__main__ app application asgi cli index main manage run server start wsgi www")
	// layoutDirs lie inside a project, so its name is further up.
	layoutDirs = words("app bin build current dist lib libs out public source src target")
	// systemDirs hold no project of their own.
	systemDirs = words("dist-packages home local mnt node_modules opt root sbin share site-packages srv tmp usr var www")

	titleName     = regexp.MustCompile(`^[A-Za-z][\w.@+-]*$`)
	gunicornTitle = regexp.MustCompile(`^gunicorn: \w+ \[([^\]]+)\]`)
	pumaTitle     = regexp.MustCompile(`^puma[: ].*\[([\w.@+-]+)\]\s*$`)
	versionSuffix = regexp.MustCompile(`[-_]v?\d+\.\d.*$`)
)

func words(list string) []string { return strings.Fields(list) }

// programName returns the name of the program that an interpreter runs, or "" if the executable's own
// name is the best there is.
func (p Process) programName() string {
	if len(p.Args) == 0 {
		return ""
	}
	run := interpreter(cmp.Or(p.Exe, p.Args[0]))
	switch {
	case run == nil:
		return ""
	case p.retitled():
		return p.fromTitle(p.Args[0])
	}
	return run(p, p.Args[1:])
}

// retitled reports whether the command line has been replaced by a title, as in "nginx: worker process".
func (p Process) retitled() bool {
	if len(p.Args) == 0 {
		return false
	}
	first := p.Args[0]
	if first == p.Exe || interpreter(first) != nil {
		return false
	}
	return strings.Contains(first, " ") || len(p.Args) == 1 && interpreter(p.Exe) != nil
}

// fromTitle takes the first word only: the rest often describes the work in hand.
func (p Process) fromTitle(title string) string {
	if m := gunicornTitle.FindStringSubmatch(title); m != nil {
		return cmp.Or(p.fromApp(m[1], ""), "gunicorn")
	}
	if m := pumaTitle.FindStringSubmatch(title); m != nil {
		// Unless it was given one, Puma's tag is the name of the directory that it was started in, before any --dir.
		return cmp.Or(project(p.Cwd), project(m[1]), "puma")
	}
	word, _, _ := strings.Cut(title, " ")
	if word == "next-server" {
		return cmp.Or(project(p.Cwd), word)
	}
	word = path.Base(strings.TrimSuffix(word, ":"))
	if !titleName.MatchString(word) {
		return ""
	}
	return word
}

// fromFile names a program after its file, or after its project if the file's name says nothing.
func (p Process) fromFile(file string) string {
	file = p.abs(file)
	name := path.Base(file)
	if ext := path.Ext(name); slices.Contains(programExtensions, ext) {
		name = strings.TrimSuffix(name, ext)
	}
	if name == "." || name == "/" {
		return ""
	}
	if isGeneric(name) {
		return cmp.Or(project(path.Dir(file)), name)
	}
	return name
}

// fromModule names a program after a dotted Python module, less its generic last parts. dir is where
// the module is looked for, or "" for the working directory.
func (p Process) fromModule(module, dir string) string {
	parts := strings.Split(module, ".")
	for len(parts) > 0 && (isGeneric(parts[len(parts)-1]) || parts[len(parts)-1] == "src") {
		parts = parts[:len(parts)-1]
	}
	if len(parts) == 0 {
		return cmp.Or(project(p.abs(dir)), module)
	}
	return strings.Join(parts, ".")
}

// project returns the name of the project that dir belongs to, or "".
func project(dir string) string {
	for slices.Contains(layoutDirs, path.Base(dir)) || path.Base(dir) == "releases" || path.Base(path.Dir(dir)) == "releases" {
		dir = path.Dir(dir)
	}
	name := path.Base(dir)
	if name == "/" || name == "." || name == ".." || slices.Contains(systemDirs, name) || path.Dir(dir) == "/home" {
		return ""
	}
	return name
}

func isGeneric(name string) bool { return slices.Contains(genericNames, strings.ToLower(name)) }

func (p Process) abs(file string) string {
	if path.IsAbs(file) {
		return path.Clean(file)
	}
	return path.Join(p.Cwd, file)
}
