// Package identity works out what to call a process, and describes it as a resource. Command lines and
// environments can hold secrets: this package is the only one that looks into them, and it lets out
// nothing but a program's name, the two OpenTelemetry settings and whether there are signs of an SDK.
package identity

import (
	"cmp"
	"io/fs"
	"net/url"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/span"
)

// Bounds, in bytes and attributes, on what a process can say about itself.
const (
	maxName  = 128
	maxValue = 256
	maxAttrs = 32
)

// Unknown is the service name of a process of which nothing could be learnt.
const Unknown = "unknown_service"

// Process is what could be read about a process. Any field may be empty.
type Process struct {
	Exe, Cwd, Comm string
	Args, Environ  []string
	// Exists reports whether an absolute path names something in the process's file system.
	Exists func(path string) bool
	// Root is that file system.
	Root fs.FS
	// MovedEnviron finds the variables of a process that has overwritten them with a title.
	MovedEnviron func() []string

	// properties are a JVM's system properties.
	properties map[string]string
}

// Identity is what a process shares with the copies that it forks.
type Identity struct {
	Service string
	// Declared says that the process chose that name itself.
	Declared   bool
	Executable string
	// Attrs come from the process's OTEL_RESOURCE_ATTRIBUTES.
	Attrs []span.Attr
	// MayHaveSDK says that the command line or the environment sets a tracing library up, and NoSDK that it turns
	// one off.
	MayHaveSDK, NoSDK bool
	// Retitled says that the process had overwritten its command line, which often destroys its
	// environment too, so that an earlier reading is worth more.
	Retitled bool
	// NamesItsForks says that each copy may be given variables of its own, as the workers of PHP-FPM's pools are.
	NamesItsForks bool
}

// Of identifies a process. The result refers to none of p's memory.
func Of(p Process) *Identity {
	id := &Identity{Retitled: p.retitled()}
	if p.Exe != "" {
		id.Executable = clean(path.Base(p.Exe), maxName)
	}
	id.NamesItsForks = strings.HasPrefix(id.Executable, "php-fpm")
	if id.Retitled && p.MovedEnviron != nil {
		p.Environ = append(p.MovedEnviron(), p.Environ...)
	}
	if id.Executable == "java" && len(p.Args) > 0 {
		p.Args, p.properties = p.withJavaOptions()
	}
	id.MayHaveSDK, id.NoSDK = p.setsUpSDK(), p.disablesSDK()
	var named string
	named, id.Attrs, _ = parseAttrs(cmp.Or(p.properties["otel.resource.attributes"], p.getenv("OTEL_RESOURCE_ATTRIBUTES")))
	named = cmp.Or(p.properties["otel.service.name"], p.getenv("OTEL_SERVICE_NAME"), named)
	if id.Declared = named != ""; !id.Declared {
		named = p.programName()
	}
	id.Service = clean(cmp.Or(named, id.Executable, p.Comm, Unknown), maxName)
	return id
}

// Equal reports whether two identities give the same resource.
func (id *Identity) Equal(other *Identity) bool {
	return id.Service == other.Service && id.Declared == other.Declared && id.Executable == other.Executable &&
		slices.Equal(id.Attrs, other.Attrs)
}

func (p Process) getenv(name string) string {
	prefix := name + "="
	for _, pair := range p.Environ {
		if value, ok := strings.CutPrefix(pair, prefix); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}

// Node holds what the resources of all processes have in common.
type Node struct {
	version string
	attrs   []span.Attr
}

// NewNode takes the host's name, the agent's version and its OTEL_RESOURCE_ATTRIBUTES. A service.name
// there is ignored, as it would give every process one name. It also returns how many entries were
// left out for being malformed or too many.
func NewNode(host, version, attributes string) (node *Node, skipped int) {
	node = &Node{version: clean(version, maxValue)}
	_, node.attrs, skipped = parseAttrs(attributes)
	if host != "" {
		node.attrs = addMissing(node.attrs, span.String("host.name", clean(host, maxValue)))
	}
	return node, skipped
}

// Resource describes one process. What the agent observed comes first, then what the process says, then what its
// place suggests, and then what the agent was told. runtime is as in report.Attachment.
func (n *Node) Resource(pid uint32, id *Identity, place Place, runtime string) *span.Resource {
	attrs := []span.Attr{
		span.Int("process.pid", int64(pid)),
		span.String("telemetry.distro.name", "underspan"),
		span.String("telemetry.distro.version", n.version),
	}
	if id.Executable != "" {
		attrs = append(attrs, span.String("process.executable.name", id.Executable))
	}
	attrs = append(attrs, runtimeAttrs(runtime)...)
	attrs = addMissing(attrs, place.Fixed...)
	attrs = addMissing(attrs, id.Attrs...)
	attrs = addMissing(attrs, place.Defaults...)
	attrs = addMissing(attrs, n.attrs...)
	return &span.Resource{Service: id.ServiceIn(place.Service), PID: pid, MayHaveSDK: mayHaveSDK(pid, id, runtime), Attrs: attrs}
}

func runtimeAttrs(runtime string) []span.Attr {
	const name = "process.runtime.name"
	switch {
	case runtime == "cpython":
		return []span.Attr{span.String(name, "cpython")}
	case runtime == "node":
		return []span.Attr{span.String(name, "nodejs")}
	case runtime == "dotnet":
		return []span.Attr{span.String(name, ".NET")}
	case runtime == "go":
		return []span.Attr{span.String(name, "go")}
	case strings.HasPrefix(runtime, "go1"):
		return []span.Attr{span.String(name, "go"), span.String("process.runtime.version", clean(runtime, maxName))}
	}
	return nil
}

func addMissing(attrs []span.Attr, more ...span.Attr) []span.Attr {
	for _, attr := range more {
		if indexOf(attrs, attr.Key) < 0 {
			attrs = append(attrs, attr)
		}
	}
	return attrs
}

func indexOf(attrs []span.Attr, key string) int {
	return slices.IndexFunc(attrs, func(a span.Attr) bool { return a.Key == key })
}

// parseAttrs reads an OTEL_RESOURCE_ATTRIBUTES value: percent-encoded key=value pairs between commas,
// of which the last with a key wins.
func parseAttrs(list string) (service string, attrs []span.Attr, skipped int) {
	for pair := range strings.SplitSeq(list, ",") {
		if strings.TrimSpace(pair) == "" {
			continue
		}
		key, value, ok := strings.Cut(pair, "=")
		key, value = unescape(key), unescape(value)
		if !ok || key == "" || len(key) > maxName {
			skipped++
			continue
		}
		attr := span.String(clean(key, maxName), clean(value, maxValue))
		switch i := indexOf(attrs, attr.Key); {
		case key == "service.name":
			service = value
		case i >= 0:
			attrs[i] = attr
		case len(attrs) < maxAttrs:
			attrs = append(attrs, attr)
		default:
			skipped++
		}
	}
	return service, attrs, skipped
}

// unescape keeps text with a stray % as it was written.
func unescape(s string) string {
	s = strings.TrimSpace(s)
	if decoded, err := url.PathUnescape(s); err == nil {
		return decoded
	}
	return s
}

// clean returns a copy of s that is valid UTF-8 and at most limit bytes long.
func clean(s string, limit int) string {
	s = strings.ToValidUTF8(s, string(utf8.RuneError))
	if len(s) > limit {
		for !utf8.RuneStart(s[limit]) {
			limit--
		}
		s = s[:limit]
	}
	return strings.Clone(s)
}
