package route

import (
	"strings"

	"github.com/underspan/underspan/correlate/internal/words"
)

// anyFile is the route that static files share.
const anyFile = "/**/{file}"

// resource is what a path seems to lead to.
type resource uint8

const (
	handler resource = iota
	// namedFile is a file that may as well be a handler, such as /orders.json or /robots.txt.
	namedFile
	staticFile
)

// staticFolders hold nothing but files.
var staticFolders = map[string]bool{
	"_next": true, "_nuxt": true, "assets": true, "dist": true, "locales": true, "node_modules": true, "static": true,
	"webjars": true, "wp-content": true,
}

func resourceOf(path string) resource {
	slash := strings.LastIndexByte(path, '/')
	name := withoutParameters(path[slash+1:])
	if strings.IndexByte(name, '.') < 0 {
		return handler
	}
	_, kind := words.File(name)
	var inAPI, inStatic bool
	for folder := range strings.SplitSeq(path[:slash], "/") {
		inAPI, inStatic = inAPI || words.IsAPI(folder), inStatic || staticFolders[folder]
	}
	switch {
	case kind == words.Script || kind == words.NoFile && (inAPI || !inStatic):
		return handler
	case inAPI || kind == words.Data && !inStatic || kind == words.Note && slash == 0 && words.Fixed(name, ""):
		return namedFile
	}
	return staticFile
}

// withoutParameters drops such as a session's ID from a segment.
func withoutParameters(segment string) string {
	segment, _, _ = strings.Cut(segment, ";")
	return segment
}
