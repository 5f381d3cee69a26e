package tlslib

import (
	"debug/elf"
	"fmt"
	"slices"

	"github.com/underspan/underspan/internal/elffile"
)

// functions returns the addresses of those of the names that the file defines. It spares .symtab, which may be
// large, if the file exports a whole library.
func functions(f *elffile.File, names []string) (map[string]uint64, error) {
	found := map[string]uint64{}
	add := func(symbols map[string]elffile.Symbol) {
		for name, s := range symbols {
			if _, known := found[name]; s.Function && !known {
				found[name] = s.Addr
			}
		}
	}
	has := func(names ...string) bool {
		return !slices.ContainsFunc(names, func(name string) bool { return found[name] == 0 })
	}
	symbols, err := f.Exported(names...)
	if err != nil {
		return nil, fmt.Errorf("dynamic symbols: %w", err)
	}
	if add(symbols); has("SSL_read", "SSL_write", "SSL_do_handshake", clientMethod, serverMethod) ||
		has("gnutls_record_recv", "gnutls_record_send", "gnutls_handshake") {
		return found, nil
	}
	// Most files do not mention TLS.
	mentioned, err := f.Mentions(elf.SHT_SYMTAB, "SSL_", "gnutls_record_")
	if err == nil && mentioned {
		symbols, err = f.Search(elf.SHT_SYMTAB, names)
		add(symbols)
	}
	if err != nil {
		return nil, fmt.Errorf("symbols: %w", err)
	}
	return found, nil
}
