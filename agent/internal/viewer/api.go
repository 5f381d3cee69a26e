package viewer

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/underspan/underspan/internal/traces"
)

// maxAnswers is how many answers may be in memory, on their way out. Further questions wait.
const maxAnswers = 4

// api serves a source under /api. An error is a line of plain text.
type api struct {
	// source is nil if the store is off.
	source traces.Source
	slots  chan struct{}
}

func addAPI(mux *http.ServeMux, source traces.Source) {
	a := api{source, make(chan struct{}, maxAnswers)}
	mux.Handle("GET /api/services", a.handler(a.services))
	mux.Handle("GET /api/map", a.handler(func(w http.ResponseWriter, _ *http.Request) { WriteJSON(w, source.Map()) }))
	mux.Handle("GET /api/traces", a.handler(a.search))
	mux.Handle("GET /api/traces/{id}", a.handler(a.trace))
}

func (a api) handler(serve http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if a.source == nil {
			http.Error(w, "this agent keeps no traces; start it without --store-size 0", http.StatusNotImplemented)
			return
		}
		select {
		case a.slots <- struct{}{}:
			defer func() { <-a.slots }()
			serve(w, r)
		case <-r.Context().Done():
		}
	}
}

func (a api) services(w http.ResponseWriter, r *http.Request) {
	text := r.URL.Query().Get("window")
	window, err := traces.ParseDuration(cmp.Or(text, time.Duration(0).String()))
	if err != nil {
		http.Error(w, fmt.Sprintf("window: %q %v", text, err), http.StatusBadRequest)
		return
	}
	WriteJSON(w, a.source.Overview(window, r.URL.Query().Has("charts")))
}

func (a api) search(w http.ResponseWriter, r *http.Request) {
	q, err := traces.ParseQuery(r.URL.Query())
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	WriteJSON(w, a.source.Search(q))
}

func (a api) trace(w http.ResponseWriter, r *http.Request) {
	id, err := traces.ParseTraceID(r.PathValue("id"))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	switch format := traces.Format(r.URL.Query().Get("format")); format {
	case "":
		if trace := a.source.Trace(id); trace != nil {
			WriteJSON(w, trace)
			return
		}
	case traces.OTLP, traces.Jaeger:
		body, err := a.source.Download(id, format)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		if body != nil {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="trace-%s.%s.json"`, id, format))
			_, _ = w.Write(append(body, '\n')) // fails only if the client has gone
			return
		}
	default:
		http.Error(w, fmt.Sprintf("format: %q is not otlp or jaeger", format), http.StatusBadRequest)
		return
	}
	http.Error(w, fmt.Sprintf("there is no trace %s here: it was not sampled, has not ended, or has made room for newer ones", id), http.StatusNotFound)
}

// WriteJSON answers with a value.
func WriteJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has gone
}
