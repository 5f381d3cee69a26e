package routers

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/agent/internal/routers/pyheap"
)

// maxSteps bounds those of a process, and maxDepth how they nest.
const maxSteps, maxDepth = 1 << 13, 32

// reader reads the routers of one process.
type reader struct {
	steps int
	// mounted has the applications that are part of another.
	mounted map[pyheap.Object]bool
}

// enter counts a step, and reports whether it is within the bounds.
func (r *reader) enter(depth int) bool {
	r.steps++
	return r.steps <= maxSteps && depth <= maxDepth
}

// read returns the table of a process's router, or nil if it has none.
func read(pid uint32) ([]node, error) {
	memory, err := proc.OpenMemory(pid)
	if err != nil {
		return nil, err
	}
	defer memory.Close()
	heap := pyheap.New(memory)
	found := heap.Find("URLResolver", "Map", "DispatcherMiddleware", "Starlette")
	if heap.Err != nil {
		return nil, heap.Err
	}
	r := reader{mounted: map[pyheap.Object]bool{}}
	table, err := r.choose(found)
	switch {
	case heap.Err != nil:
		return nil, heap.Err
	case r.steps > maxSteps:
		return nil, fmt.Errorf("its routers have more than %d entries", maxSteps)
	case table != nil && slices.ContainsFunc(proc.Environ(pid), setsScriptName):
		return nil, errors.New("SCRIPT_NAME hides a part of each path from its router")
	}
	return table, err
}

func setsScriptName(variable string) bool {
	value, ok := strings.CutPrefix(variable, "SCRIPT_NAME=")
	return ok && value != ""
}

// choose reads the routers among some objects. They must all be alike, as nothing says which has a request.
func (r *reader) choose(objects []pyheap.Object) (table []node, err error) {
	tables := map[pyheap.Object][]node{}
	var kept []node
	for _, o := range objects {
		switch {
		case isDjangoRoot(o):
			tables[o] = []node{r.django(o, "", 0)}
		case isStarlette(o):
			tables[o] = r.starlette(o)
		case o.Is("werkzeug.routing", "Map"):
			tables[o], err = r.werkzeug(o)
		case o.Is("werkzeug.", "DispatcherMiddleware"):
			var more []node
			more, err = dispatched(o)
			kept = append(kept, more...)
		}
		if err != nil {
			return nil, err
		}
	}
	for o, other := range tables {
		if r.mounted[o] {
			continue
		}
		if len(tables) > len(r.mounted)+1 && (other == nil || table != nil && !reflect.DeepEqual(table, other)) {
			return nil, errors.New("it has several routers, and nothing says which has a request")
		}
		table = other
	}
	if table == nil {
		return nil, nil
	}
	return append(kept, table...), nil
}

// methods returns those of a route, or nil if it takes any.
func methods(o pyheap.Object) (names []string) {
	items, _ := o.Items()
	for _, item := range items {
		name, _ := item.Str()
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}
