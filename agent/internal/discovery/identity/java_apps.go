package identity

import (
	"archive/zip"
	"cmp"
	"errors"
	"io"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	springName = "spring.application.name"
	tomcatMain = "org.apache.catalina.startup.Bootstrap"
	// maxJarRead is how much is read of a jar, most of which is its directory.
	maxJarRead = 4 << 20
)

var (
	springProperty = regexp.MustCompile(`(?m)^[ \t]*spring\.application\.name[ \t]*[=: ](.*)`)
	manifestTitle  = regexp.MustCompile(`(?m)^Implementation-Title: (.*)`)
	// displayName is that of the application only if nothing but its description and icon come first.
	displayName = regexp.MustCompile(`(?s)<web-app[^>]*>\s*(?:<description>.*?</description>\s*)?<display-name>([^<]*)<`)
	xmlComment  = regexp.MustCompile(`(?s)<!--.*?-->`)
	// tomcatApps come with Tomcat.
	tomcatApps = words("docs examples host-manager manager")
	tomcatHome = regexp.MustCompile(`^(apache-)?tomcat[-\d.]*$`)
)

// fromSpring returns the name that Spring Boot would find outside the program, given the program's arguments.
func (p Process) fromSpring(args []string) string {
	var given string
	for _, arg := range args {
		if value, ok := strings.CutPrefix(arg, "--"+springName+"="); ok {
			given = value
		}
	}
	return cmp.Or(literal(cmp.Or(given, p.properties[springName], p.getenv("SPRING_APPLICATION_NAME"))),
		fromSpringFiles(p.Root, p.abs("config")), fromSpringFiles(p.Root, p.abs(".")))
}

// fromSpringFiles looks in a folder's application.properties, or in the first document of its YAML twin.
func fromSpringFiles(files fs.FS, dir string) string {
	if name := firstMatch(springProperty, readFile(files, path.Join(dir, "application.properties"))); name != "" {
		return literal(name)
	}
	var config struct {
		Spring struct{ Application struct{ Name string } }
		Flat   string `yaml:"spring.application.name"`
	}
	text := cmp.Or(readFile(files, path.Join(dir, "application.yml")), readFile(files, path.Join(dir, "application.yaml")))
	_ = yaml.Unmarshal([]byte(text), &config) // What can be decoded is.
	return literal(cmp.Or(config.Spring.Application.Name, config.Flat))
}

// literal returns "" for a value that Spring or a build tool has yet to fill in.
func literal(value string) string {
	if strings.ContainsAny(value, "$@") {
		return ""
	}
	return strings.TrimSpace(value)
}

// fromClassPath looks in the folders among a class path's first entries, which is where an image keeps an unpacked program.
func (p Process) fromClassPath(options []string) string {
	classPath := cmp.Or(p.getenv("CLASSPATH"), ".")
	for i, option := range options[:max(len(options)-1, 0)] {
		if option == "-cp" || option == "-classpath" || option == "--class-path" {
			classPath = options[i+1]
		}
	}
	entries := strings.Split(classPath, ":")
	for _, entry := range entries[:min(len(entries), maxFiles)] {
		if name := cmp.Or(fromSpringFiles(p.Root, p.abs(entry)), fromSpringFiles(p.Root, path.Join(p.abs(entry), "BOOT-INF/classes"))); name != "" {
			return name
		}
	}
	return ""
}

// fromJar returns the name that a jar has for itself.
func (p Process) fromJar(name string) string {
	return p.inArchive(name, func(jar fs.FS) string {
		return cmp.Or(fromSpringFiles(jar, "BOOT-INF/classes"), fromSpringFiles(jar, "."),
			firstMatch(manifestTitle, readFile(jar, "META-INF/MANIFEST.MF")))
	})
}

// fromTomcat names a Tomcat after its one application, or else after its folder.
func (p Process) fromTomcat() string {
	base := p.abs(cmp.Or(p.properties["catalina.base"], p.properties["catalina.home"]))
	var apps []string
	for _, entry := range p.readDir(path.Join(base, "webapps")) {
		app, isWar := strings.CutSuffix(entry.Name(), ".war")
		if (isWar || !entry.Type().IsRegular()) && !slices.Contains(tomcatApps, app) && !slices.Contains(apps, app) {
			apps = append(apps, app)
		}
	}
	// Tomcat comes with a ROOT too.
	if len(apps) > 1 {
		apps = slices.DeleteFunc(apps, func(app string) bool { return app == "ROOT" })
	}
	if len(apps) == 1 {
		dir := path.Join(base, "webapps", apps[0])
		name := cmp.Or(fromWebApp(p.Root, dir), p.inArchive(dir+".war", func(war fs.FS) string { return fromWebApp(war, ".") }))
		if name == "" && apps[0] != "ROOT" {
			name, _, _ = strings.Cut(apps[0], "##") // A version follows.
		}
		if name != "" {
			return versionSuffix.ReplaceAllString(name, "")
		}
	}
	if name := project(base); name != "" && !tomcatHome.MatchString(name) {
		return name
	}
	return "tomcat"
}

func fromWebApp(files fs.FS, dir string) string {
	name := firstMatch(displayName, xmlComment.ReplaceAllString(readFile(files, path.Join(dir, "WEB-INF/web.xml")), ""))
	if name == "Welcome to Tomcat" || name == "Archetype Created Web Application" {
		name = ""
	}
	return cmp.Or(fromSpringFiles(files, path.Join(dir, "WEB-INF/classes")), name)
}

func firstMatch(pattern *regexp.Regexp, text string) string {
	if m := pattern.FindStringSubmatch(text); m != nil {
		return strings.TrimSpace(m[1])
	}
	return ""
}

// inArchive returns what look finds in a jar or a war, or "" if that cannot be opened.
func (p Process) inArchive(name string, look func(fs.FS) string) string {
	file := open(p.Root, p.abs(name))
	if file == nil {
		return ""
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	contents, ok := file.(io.ReaderAt)
	if err != nil || !ok {
		return ""
	}
	archive, err := zip.NewReader(&boundedReader{contents, maxJarRead}, info.Size())
	if err != nil {
		return ""
	}
	return look(archive)
}

// boundedReader fails once so many bytes have been read.
type boundedReader struct {
	from io.ReaderAt
	left int
}

func (r *boundedReader) ReadAt(b []byte, offset int64) (int, error) {
	if r.left -= len(b); r.left < 0 {
		return 0, errors.New("the archive is too big")
	}
	return r.from.ReadAt(b, offset)
}
