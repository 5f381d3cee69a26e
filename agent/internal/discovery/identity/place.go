package identity

import "github.com/underspan/underspan/internal/span"

// Place is what a container and its pod say about the processes in them. Any field may be empty.
type Place struct {
	Service string
	// Fixed attributes stand whatever a process says, and Defaults only where it is silent. The first with a key counts.
	Fixed, Defaults []span.Attr
}

// ServiceIn returns the name of the process's service, given the one that its place suggests.
func (id *Identity) ServiceIn(suggested string) string {
	if id.Declared || suggested == "" {
		return id.Service
	}
	return clean(suggested, maxName)
}

// Declare adds an attribute to those of a pod, within the bounds that hold for those of a process.
func Declare(attrs []span.Attr, key, value string) []span.Attr {
	if key == "" || value == "" || len(key) > maxName || len(attrs) >= maxAttrs && key != "service.name" {
		return attrs
	}
	return append(attrs, span.String(clean(key, maxName), clean(value, maxValue)))
}
