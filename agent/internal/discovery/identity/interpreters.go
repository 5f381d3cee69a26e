package identity

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"
)

var programExtensions = words(".py .pyc .pyz .js .mjs .cjs .ts .mts .cts .rb .ru .pl .php .sh .jar .war .java .dll")

// interpreter returns the function that finds the program among an executable's arguments, or nil if
// the executable is the program.
func interpreter(exe string) func(Process, []string) string {
	name := path.Base(exe)
	if digit := strings.IndexAny(name, "0123456789"); digit >= 0 && versionTail.MatchString(name[digit:]) {
		name = strings.TrimSuffix(name[:digit], "-")
	}
	switch name {
	case "python", "pypy", "platform-python":
		return python
	case "java":
		return java
	case "node", "nodejs", "bun", "deno":
		return javascript.program
	case "ruby":
		return ruby.program
	case "perl":
		return perl.program
	case "php":
		return php.program
	case "dotnet":
		return dotnet.program
	case "sh", "bash", "dash", "zsh":
		return shell.program
	}
	return nil
}

var versionTail = regexp.MustCompile(`^[\d.]+[a-z]?$`)

// syntax describes an interpreter's options.
type syntax struct {
	// inline are the one-letter options, and inlineLong the others, that run code from the command
	// line or standard input. What follows them is never looked at.
	inline     string
	inlineLong []string
	// valued and valuedLong are those that take a value.
	valued     string
	valuedLong []string
	// verbs may come before the script.
	verbs []string
	// servers are scripts that serve the project in the working directory.
	servers []string
}

var (
	javascript = syntax{
		inline: "ep", inlineLong: words("--eval --print"),
		valued: "rC", valuedLong: words(`--require --import --loader --experimental-loader --conditions --env-file
			--title --input-type --inspect-port --openssl-config --icu-data-dir --watch-path --config --preload`),
		verbs: words("run serve"),
	}
	ruby = syntax{
		inline: "e", valued: "IrCE", valuedLong: words("--encoding --enable --disable"),
		servers: words("bundle puma rackup rails unicorn"),
	}
	perl   = syntax{inline: "eE", valued: "IMm"}
	php    = syntax{inline: "rBRE", valued: "cdzSt"}
	shell  = syntax{inline: "cs", valued: "oO", valuedLong: words("--rcfile --init-file")}
	dotnet = syntax{valuedLong: words("--runtimeconfig --depsfile --additionalprobingpath --roll-forward"), verbs: words("exec")}
)

func (s syntax) program(p Process, args []string) string {
	// doubtful is set after an unknown long option, whose value the next word may be.
	doubtful := false
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch {
		case arg == "-":
			return ""
		case strings.HasPrefix(arg, "--"):
			name, _, attached := strings.Cut(arg, "=")
			if slices.Contains(s.inlineLong, name) {
				return ""
			}
			known := slices.Contains(s.valuedLong, name)
			if known && !attached {
				i++
			}
			doubtful = !known && !attached
		case strings.HasPrefix(arg, "-"):
			letter, rest := firstOf(arg, s.inline+s.valued)
			if letter != "" && strings.Contains(s.inline, letter) {
				return ""
			}
			if letter != "" && rest == "" {
				i++
			}
			doubtful = false
		case slices.Contains(s.verbs, arg):
		case p.isProgram(arg) && slices.Contains(s.servers, path.Base(arg)):
			return cmp.Or(project(p.Cwd), path.Base(arg))
		case p.isProgram(arg):
			return p.fromFile(arg)
		case doubtful:
			doubtful = false
		default:
			return ""
		}
	}
	return ""
}

// firstOf finds the first of letters in a cluster of one-letter options, and returns what follows it.
func firstOf(cluster, letters string) (letter, rest string) {
	i := strings.IndexAny(cluster, letters)
	if i < 0 {
		return "", ""
	}
	return cluster[i : i+1], cluster[i+1:]
}

// isProgram guards against taking a stray word, which could be a secret, for a script.
func (p Process) isProgram(arg string) bool {
	if arg == "" || strings.Contains(arg, "://") {
		return false
	}
	if slices.Contains(programExtensions, path.Ext(arg)) {
		return true
	}
	file := p.abs(arg)
	if p.Exists == nil || !path.IsAbs(file) || strings.HasPrefix(file, "/dev/") || strings.HasPrefix(file, "/proc/") {
		return false
	}
	return p.Exists(file) || p.Exists(file+".js")
}

var (
	pythonModule = regexp.MustCompile(`^[\pL_][\pL\d_-]*(\.[\pL_][\pL\d_]*)*$`)
	appServers   = words("gunicorn uvicorn hypercorn daphne granian waitress waitress-serve")
	// appServerToggles are their options that take no value. Any other is assumed to take one.
	appServerToggles = words(`-D -R --daemon --reload --preload --reuse-port --capture-output --check-config
		--enable-stdio-inheritance --log-syslog --spew --factory --access-log --proxy-headers --server-header
		--date-header --use-colors --debug --call`)
)

func python(p Process, args []string) string {
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch {
		case arg == "--check-hash-based-pycs":
			i++
		case strings.HasPrefix(arg, "--"):
		case len(arg) > 1 && arg[0] == '-':
			letter, value := firstOf(arg, "cmWX")
			if letter != "" && value == "" && i+1 < len(args) {
				i++
				value = args[i]
			}
			switch letter {
			case "c":
				return ""
			case "m":
				return p.fromMainModule(value, args[i+1:])
			}
		case arg == "-" || !p.isProgram(arg):
			return ""
		case slices.Contains(appServers, path.Base(arg)):
			return cmp.Or(p.servedApp(args[i+1:]), path.Base(arg))
		default:
			return p.fromFile(arg)
		}
	}
	return ""
}

func (p Process) fromMainModule(module string, args []string) string {
	switch {
	case !pythonModule.MatchString(module):
		return ""
	case slices.Contains(appServers, module):
		return cmp.Or(p.servedApp(args), module)
	case isGeneric(module) || strings.HasSuffix(module, ".__main__") || strings.HasSuffix(module, ".main"):
		return p.fromModule(module, "")
	}
	return module // as typed: http.server is not "http"
}

// servedApp names the application among the arguments of a WSGI or ASGI server.
func (p Process) servedApp(args []string) string {
	var app, dir string
	for i := 0; i < len(args); i++ {
		arg := args[i]
		if !strings.HasPrefix(arg, "-") {
			app = cmp.Or(app, arg)
			continue
		}
		if rest := strings.TrimLeft(arg[1:], "DR"); rest != "" {
			arg = "-" + rest // toggles at the start of a cluster
		}
		name, value, attached := strings.Cut(arg, "=")
		attached = attached || len(arg) > 2 && arg[1] != '-'
		toggle := slices.Contains(appServerToggles, name) || strings.HasPrefix(name, "--no-")
		if !attached && !toggle && i+1 < len(args) && !strings.HasPrefix(args[i+1], "-") {
			i++
			value = args[i]
		}
		if name == "--chdir" || name == "--app-dir" {
			dir = value
		}
	}
	return p.fromApp(app, dir)
}

// fromApp names an application given as "module:object".
func (p Process) fromApp(app, dir string) string {
	module, _, _ := strings.Cut(app, ":")
	if !pythonModule.MatchString(module) {
		return ""
	}
	return p.fromModule(module, dir)
}
