package identity

import (
	"debug/buildinfo"
	"os"
	"path"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/underspan/underspan/agent/internal/proc"
)

// Bounds on the search for Node's packages: from where it starts, and how many folders it goes up.
const maxPlaces, maxDepth = 4, 16

var (
	// exporterModules start the paths of the Go modules that can export spans.
	exporterModules = words(`go.opentelemetry.io/otel/exporters/otlp/otlptrace go.opentelemetry.io/otel/exporters/zipkin
		go.opentelemetry.io/otel/exporters/jaeger github.com/openzipkin/zipkin-go github.com/uber/jaeger-client-go
		contrib.go.opencensus.io/exporter/jaeger`)
	// exporterVariables tell an SDK where to export.
	exporterVariables = words(`OTEL_TRACES_EXPORTER OTEL_EXPORTER_OTLP_ENDPOINT OTEL_EXPORTER_OTLP_TRACES_ENDPOINT
		OTEL_EXPORTER_ZIPKIN_ENDPOINT OTEL_EXPORTER_JAEGER_ENDPOINT OTEL_CONFIG_FILE OTEL_EXPERIMENTAL_CONFIG_FILE
		OTEL_PHP_AUTOLOAD_ENABLED JAEGER_ENDPOINT MANAGEMENT_OTLP_TRACING_ENDPOINT MANAGEMENT_ZIPKIN_TRACING_ENDPOINT`)
	// loaderVariables can load a library into a program that does not ask for it.
	loaderVariables = words(`JAVA_TOOL_OPTIONS JDK_JAVA_OPTIONS NODE_OPTIONS PYTHONPATH RUBYOPT DOTNET_STARTUP_HOOKS
		CORECLR_PROFILER_PATH`)
	// namingProperties takes out the JVM's options that may be meant for the agent.
	namingProperties = strings.NewReplacer("-dotel.service.name=", "", "-dotel.resource.attributes=", "")
	// exporterPackages are the Node packages that can export spans, or bring in those that do.
	exporterPackages = words(`@opentelemetry/sdk-node @opentelemetry/auto-instrumentations-node @opentelemetry/exporter-zipkin
		@opentelemetry/exporter-trace-otlp-http @opentelemetry/exporter-trace-otlp-proto @opentelemetry/exporter-trace-otlp-grpc
		@opentelemetry/exporter-jaeger @vercel/otel zipkin-transport-http jaeger-client`)
)

func (p Process) setsUpSDK() bool {
	// A command under `underspan exec` inherits the variables that are meant for the agent.
	ownExporter := func(name string) bool {
		value := p.getenv(name)
		return value != "" && value != strings.TrimSpace(os.Getenv(name))
	}
	return slices.ContainsFunc(exporterVariables, ownExporter) || slices.ContainsFunc(p.Args, loadsSDK) ||
		slices.ContainsFunc(loaderVariables, func(name string) bool { return loadsSDK(p.getenv(name)) }) || p.hasExporter()
}

// hasExporter reports whether Node or Python could import an exporter, as one that sets its SDK up in code does.
func (p Process) hasExporter() bool {
	switch name := path.Base(p.Exe); {
	case p.Exists == nil:
	case name == "node" || name == "nodejs":
		// The arguments need not be parsed: the script is among the first that are no options.
		places := []string{p.Cwd}
		for _, arg := range p.Args[min(1, len(p.Args)):] {
			if !strings.HasPrefix(arg, "-") && len(places) < maxPlaces {
				places = append(places, p.abs(arg))
			}
		}
		return slices.ContainsFunc(places, p.findsExporterPackage)
	case strings.HasPrefix(name, "python3."):
		// An environment's interpreter is a link, so only the command line may have its path.
		prefixes := []string{p.getenv("VIRTUAL_ENV"), path.Join(p.Exe, "../..")}
		if len(p.Args) > 0 {
			prefixes = append(prefixes, path.Join(p.abs(p.Args[0]), "../.."))
		}
		return slices.ContainsFunc(prefixes, func(prefix string) bool {
			return path.IsAbs(prefix) && p.Exists(path.Join(prefix, "lib", name, "site-packages/opentelemetry/exporter"))
		})
	}
	return false
}

// findsExporterPackage looks where Node would for code in this file or folder.
func (p Process) findsExporterPackage(place string) bool {
	for range maxDepth {
		if !path.IsAbs(place) {
			break
		}
		modules := path.Join(place, "node_modules")
		if p.Exists(modules) && slices.ContainsFunc(exporterPackages, func(name string) bool { return p.Exists(modules + "/" + name) }) {
			return true
		}
		if place == "/" {
			break
		}
		place = path.Dir(place)
	}
	return false
}

func loadsSDK(text string) bool {
	text = namingProperties.Replace(strings.ToLower(text))
	return strings.Contains(text, "opentelemetry") || strings.Contains(text, "-dotel.") ||
		strings.Contains(text, "-javaagent:") && strings.Contains(text, "otel")
}

func (p Process) disablesSDK() bool {
	return strings.EqualFold(p.getenv("OTEL_SDK_DISABLED"), "true") || p.getenv("OTEL_TRACES_EXPORTER") == "none"
}

// mayHaveSDK goes by the modules of a Go program, which cannot load a library later, and otherwise by id.
func mayHaveSDK(pid uint32, id *Identity, runtime string) bool {
	if id.NoSDK {
		return false
	}
	if strings.HasPrefix(runtime, "go") {
		if modules := goModules(proc.Path(pid, "exe")); modules != nil {
			return slices.ContainsFunc(modules, isExporter)
		}
	}
	return id.MayHaveSDK
}

func isExporter(module *debug.Module) bool {
	return slices.ContainsFunc(exporterModules, func(start string) bool { return strings.HasPrefix(module.Path, start) })
}

// goModules returns nil if the executable cannot be read, or does not list its modules.
func goModules(exe string) []*debug.Module {
	// Package elf does not promise to survive a malformed file.
	defer func() { _ = recover() }()
	info, err := buildinfo.ReadFile(exe)
	if err != nil || info.Main.Path == "" && len(info.Deps) == 0 {
		return nil
	}
	return append(info.Deps, &info.Main)
}
