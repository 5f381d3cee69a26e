package helpers

import (
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"path"
	"strings"
)

//go:embed node
var nodeFiles embed.FS

var (
	// nodeHelper is a JavaScript function that starts the helper. It takes Node's require, the script's path if it
	// has one, and the directory of a lifeline.
	nodeHelper = joinModules(nodeFiles)
	// script is the helper as a file, for --require. Whatever it throws, the application runs as it would have.
	script = fmt.Appendf(nil, "\"use strict\";\ntry {\n(%s)(require, __filename, process.env.%s);\n} catch {}\n", nodeHelper, lifelineVariable)
)

// joinModules makes nodeHelper of CommonJS modules, which require each other by relative paths. The hash of all
// is the helper's version. The modules are defined apart from the loader, so that a wrapper which outlives its
// version keeps no other module alive.
func joinModules(files fs.FS) string {
	var modules, parts strings.Builder
	// The files are embedded, so nothing fails.
	common, _ := fs.Glob(files, "node/*.cjs")
	inParts, _ := fs.Glob(files, "node/parts/*.cjs")
	for _, name := range append(common, inParts...) {
		source, _ := fs.ReadFile(files, name)
		fmt.Fprintf(&modules, "%q(module, exports, require) {\n%s},\n", name, source)
		if path.Dir(name) == "node/parts" {
			fmt.Fprintf(&parts, "() => load(%q), ", name)
		}
	}
	return fmt.Sprintf(`((modules) => (require, file, directory) => {
  const { join } = require("path");
  const loaded = new Map();
  function load(name) {
    if (!loaded.has(name)) {
      const module = { exports: {} };
      loaded.set(name, module);
      modules[name](module, module.exports, (id) => (id.startsWith(".") ? load(join(name, "..", id)) : require(id)));
    }
    return loaded.get(name).exports;
  }
  load("node/main.cjs").start({ version: "%.8x", parts: [%s], file, directory });
})({
%s})`, sha256.Sum256([]byte(modules.String())), &parts, &modules)
}
