package identity

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"
)

var (
	javaClass  = regexp.MustCompile(`^([a-z_]\w*\.)*[A-Z][\w$]*$`)
	javaModule = regexp.MustCompile(`^[A-Za-z_][\w.]*$`)
	javaValued = words(`-cp -classpath --class-path -p --module-path --upgrade-module-path --add-modules
		--add-opens --add-exports --add-reads --patch-module --limit-modules --enable-native-access --source`)
)

// java takes a command line whose argument files have been read, as far as they could be.
func java(p Process, args []string) string {
	// An argument file that is left may name the main class, and the words after it then belong to the application.
	afterFile := false
	for i := 0; i < len(args); i++ {
		arg, next := args[i], ""
		if i+1 < len(args) {
			next = args[i+1]
		}
		switch {
		case arg == "-jar":
			if !p.isProgram(next) {
				return ""
			}
			unversioned := path.Join(path.Dir(next), versionSuffix.ReplaceAllString(path.Base(next), ""))
			return cmp.Or(p.fromSpring(args[i+2:]), p.fromJar(next), p.fromFile(unversioned))
		case arg == "-m" || arg == "--module":
			return fromJavaModule(next)
		case strings.HasPrefix(arg, "--module="):
			return fromJavaModule(strings.TrimPrefix(arg, "--module="))
		case slices.Contains(javaValued, arg):
			i++
		case strings.HasPrefix(arg, "-"):
		case strings.HasPrefix(arg, "@"):
			afterFile = true
		case strings.HasSuffix(arg, ".java"):
			return p.fromFile(arg)
		case arg == tomcatMain:
			return p.fromTomcat()
		case javaClass.MatchString(arg) && (!afterFile || strings.Count(arg, ".") > 1):
			return cmp.Or(p.fromSpring(args[i+1:]), p.fromClassPath(args[:i]), fromJavaClass(arg))
		default:
			return ""
		}
	}
	return ""
}

func fromJavaModule(arg string) string {
	module, _, _ := strings.Cut(arg, "/")
	return javaModule.FindString(module)
}

// fromJavaClass returns a class's simple name or, for one like Main, the last part of its package.
func fromJavaClass(class string) string {
	parts := strings.Split(class, ".")
	for _, part := range slices.Backward(parts) {
		if !isGeneric(part) {
			return part
		}
	}
	return parts[len(parts)-1]
}

var (
	// javaWord is a comment, or a word whose parts may be quoted.
	javaWord   = regexp.MustCompile(`#.*|(?:[^\s"'#]|"(?:\\\s*\n|\\.|[^"\n])*"|'(?:\\\s*\n|\\.|[^'\n])*')+`)
	javaQuoted = regexp.MustCompile(`(?s)"((?:\\.|[^"])*)"|'((?:\\.|[^'])*)'`)
)

// javaWords splits the text of an argument file or a variable.
func javaWords(text string) (all []string) {
	for _, word := range javaWord.FindAllString(text, -1) {
		if word[0] != '#' {
			all = append(all, javaQuoted.ReplaceAllString(word, "$1$2"))
		}
	}
	return all
}

// withJavaOptions returns a JVM's command line as its launcher sees it, and the system properties that are set there or in
// a variable. The launcher reads no file and takes no option after the program's name.
func (p Process) withJavaOptions() (args []string, properties map[string]string) {
	args = []string{p.Args[0]}
	options := javaWords(p.getenv("JAVA_TOOL_OPTIONS"))
	rest, files := slices.Concat(javaWords(p.getenv("JDK_JAVA_OPTIONS")), p.Args[1:]), 0
	for len(rest) > 0 {
		arg, previous := rest[0], args[len(args)-1]
		if name, isFile := strings.CutPrefix(arg, "@"); isFile && files < maxFiles {
			files++
			if text := p.readFile(name); text != "" {
				rest = slices.Concat(javaWords(text), rest[1:])
				continue
			}
		}
		isValue := slices.Contains(javaValued, previous)
		if !isValue && !strings.HasPrefix(arg, "-") && !strings.HasPrefix(arg, "@") || strings.HasPrefix(arg, "--module=") {
			break
		}
		args, options, rest = append(args, arg), append(options, arg), rest[1:]
	}
	properties = map[string]string{}
	for _, option := range append(options, javaWords(p.getenv("_JAVA_OPTIONS"))...) {
		if property, ok := strings.CutPrefix(option, "-D"); ok {
			key, value, _ := strings.Cut(property, "=")
			properties[key] = strings.TrimSpace(value)
		}
	}
	return append(args, rest...), properties
}
