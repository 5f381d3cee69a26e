// Package viewer serves recent traces: a page for browsers, and the API that the page and the commands ask. It checks no
// access, which is for the server that mounts it.
package viewer

import (
	"net/http"

	"github.com/underspan/underspan/internal/traces"
)

// Register adds the page and the API to mux. source is nil if no traces are kept.
func Register(mux *http.ServeMux, source traces.Source) {
	addAPI(mux, source)
	addPage(mux)
}
