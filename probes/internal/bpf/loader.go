package bpf

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// maxVerifiers bounds the copies of programs that are in memory at once.
const maxVerifiers = 2

var errNotHeld = errors.New("it is not in the object, or has been freed")

// Loader loads the programs a group at a time, so that one which the kernel refuses costs only its own
// feature. All groups share one set of maps. It is not safe for concurrent use.
type Loader struct {
	spec     *ebpf.CollectionSpec
	types    *btf.Spec
	maps     map[string]*ebpf.Map
	programs map[string]*ebpf.Program
	// cache keeps the running kernel's types between groups.
	cache    *btf.Cache
	settings UsLoadSettings
	// cast is zero if kernel memory must be read through the helper.
	cast cast
	// Stats makes the verifier report its work in each program's VerifierLog.
	Stats bool
}

// NewLoader reads the object, to be fitted to a kernel with the given types, which come from cache unless they were
// read from a file. sizes overrides the number of entries of the maps that it names.
func NewLoader(types *btf.Spec, cache *btf.Cache, sizes map[string]uint32) (*Loader, error) {
	spec, err := LoadUs()
	if err != nil {
		return nil, err
	}
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return nil, err
	}
	spec.Maps[UsMapUsWork].MaxEntries *= uint32(cpus)
	for name, size := range sizes {
		spec.Maps[name].MaxEntries = size
	}
	if allocatesAnywhere(types) {
		for _, m := range spec.Maps {
			if m.Type == ebpf.Hash {
				m.Flags |= unix.BPF_F_NO_PREALLOC
			}
		}
	}
	l := &Loader{spec: spec, types: types, cache: cache, maps: map[string]*ebpf.Map{}, programs: map[string]*ebpf.Program{}}
	if cache != nil {
		l.cast = findCast(types)
	}
	return l, nil
}

// Configure sets what the programs that are loaded from now on will see.
func (l *Loader) Configure(settings *UsLoadSettings) { l.settings = *settings }

// ExtendBaggage makes room for more bytes of a request's baggage than usual. It must come before a program that
// carries baggage is loaded.
func (l *Loader) ExtendBaggage(extra uint32) error {
	if extra == 0 {
		return nil
	}
	// The entries outgrow their type.
	m := l.spec.Maps[UsMapUsCarried]
	m.Key, m.Value, m.ValueSize = nil, nil, m.ValueSize+extra
	return l.spec.Variables[UsVarExtraBaggage].Set(uint64(extra))
}

// Map returns a map, creating it if need be. It stays the Loader's.
func (l *Loader) Map(name string) (*ebpf.Map, error) {
	if m := l.maps[name]; m != nil {
		return m, nil
	}
	if l.spec == nil || l.spec.Maps[name] == nil {
		return nil, fmt.Errorf("create %s: %w", name, errNotHeld)
	}
	m, err := ebpf.NewMap(l.spec.Maps[name])
	if err != nil {
		return nil, fmt.Errorf("create %s: %w", name, err)
	}
	l.maps[name] = m
	return m, nil
}

// Load loads all of the named programs, or none. One that has been loaded before is returned again. They stay the Loader's.
func (l *Loader) Load(names ...string) (map[string]*ebpf.Program, error) {
	var missing []string
	for _, name := range names {
		if l.programs[name] != nil || slices.Contains(missing, name) {
			continue
		}
		if l.spec == nil || l.spec.Programs[name] == nil {
			return nil, fmt.Errorf("load %s: %w", name, errNotHeld)
		}
		missing = append(missing, name)
	}
	if missing != nil {
		err := l.load(missing, l.cast)
		if _, refused := errors.AsType[*ebpf.VerifierError](err); refused && l.cast != (cast{}) && !l.Stats {
			err = l.load(missing, cast{})
		}
		if err != nil {
			return nil, err
		}
	}
	programs := map[string]*ebpf.Program{}
	for _, name := range names {
		programs[name] = l.programs[name]
	}
	return programs, nil
}

// load verifies a few programs at a time, as that is most of what it takes to start.
func (l *Loader) load(names []string, c cast) error {
	l.settings.DirectReads = c != cast{}
	if err := l.spec.Variables[UsVarSettings].Set(&l.settings); err != nil {
		return err
	}
	size := func(name string) int { return len(l.spec.Programs[name].Instructions) }
	names = slices.SortedFunc(slices.Values(names), func(a, b string) int { return size(b) - size(a) })
	var verifiers errgroup.Group
	verifiers.SetLimit(min(runtime.GOMAXPROCS(0), maxVerifiers))
	loaded := make([]*ebpf.Program, len(names))
	for i, name := range names {
		spec, options, err := l.alone(name, c)
		verifiers.Go(func() error {
			if err != nil {
				return err
			}
			collection, err := ebpf.NewCollectionWithOptions(spec, options)
			if err == nil {
				loaded[i] = collection.DetachProgram(name)
				collection.Close()
			}
			return err
		})
	}
	if err := verifiers.Wait(); err != nil {
		for _, program := range loaded {
			err = errors.Join(err, program.Close())
		}
		return err
	}
	for i, name := range names {
		l.programs[name] = loaded[i]
		delete(l.spec.Programs, name)
	}
	return nil
}

// alone returns a collection of one program, with the maps that it shares.
func (l *Loader) alone(name string, c cast) (*ebpf.CollectionSpec, ebpf.CollectionOptions, error) {
	program := l.spec.Programs[name]
	if c != (cast{}) {
		program = c.apply(program)
	}
	spec := &ebpf.CollectionSpec{
		Maps: map[string]*ebpf.MapSpec{".rodata": l.spec.Maps[".rodata"]}, Programs: map[string]*ebpf.ProgramSpec{name: program},
		Variables: map[string]*ebpf.VariableSpec{
			UsVarSettings: l.spec.Variables[UsVarSettings], UsVarExtraBaggage: l.spec.Variables[UsVarExtraBaggage],
		},
		Types: l.spec.Types, ByteOrder: l.spec.ByteOrder,
	}
	options := ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{}, Cache: l.cache}
	options.Programs.KernelTypes = l.types
	if l.Stats {
		options.Programs.LogLevel = ebpf.LogLevelStats
	}
	for _, ins := range program.Instructions {
		used := ins.Reference()
		if !ins.IsLoadFromMap() || spec.Maps[used] != nil {
			continue
		}
		spec.Maps[used] = l.spec.Maps[used]
		if strings.HasPrefix(used, ".") {
			continue // Constants, of which each program has its own copy.
		}
		m, err := l.Map(used)
		if err != nil {
			return nil, options, err
		}
		options.MapReplacements[used] = m
	}
	return spec, options, nil
}

// UseUprobeLinks makes the uprobe programs that are loaded from now on fit for multi-uprobe links.
func (l *Loader) UseUprobeLinks() {
	for _, program := range l.spec.Programs {
		if program.SectionName == "uprobe" {
			program.AttachType = ebpf.AttachTraceUprobeMulti
		}
	}
}

// Drop frees a program that is not needed, whether or not it has been loaded. It must come before Done.
func (l *Loader) Drop(name string) {
	_ = l.programs[name].Close() // That of a program cannot fail, nor that of nil.
	delete(l.programs, name)
	delete(l.spec.Programs, name)
}

// Done frees what only loading needs.
func (l *Loader) Done() { l.spec, l.types, l.cache = nil, nil, nil }

// Close closes every program and map.
func (l *Loader) Close() error {
	var err error
	for _, p := range l.programs {
		err = errors.Join(err, p.Close())
	}
	for _, m := range l.maps {
		err = errors.Join(err, m.Close())
	}
	return err
}
