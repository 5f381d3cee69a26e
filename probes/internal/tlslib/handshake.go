package tlslib

import (
	"errors"
	"fmt"
)

// OpenSSL's SSL_do_handshake ends in a jump through a pointer in the session. That pointer is a copy of the accept
// or the connect member of the session's SSL_METHOD, and so is one of the handshakers.
var handshakers = []string{"ossl_statem_accept", "ossl_statem_connect", "ssl_undefined_function"}

const (
	clientMethod, serverMethod = "TLS_client_method", "TLS_server_method"
	// methodWords is fewer than an SSL_METHOD has, and takes in those two members.
	methodWords = 16
)

// findHandshakers returns their addresses. Without their symbols, it compares the client's SSL_METHOD with the
// server's. The layout changes between releases, but in all of them these differ in just the two members, and each
// has ssl_undefined_function for the role that it does not play.
func (p *program) findHandshakers() ([]uint64, error) {
	var named []uint64
	for _, name := range handshakers {
		if addr, ok := p.symbols[name]; ok {
			named = append(named, addr)
		}
	}
	if len(named) == len(handshakers) {
		return named, nil
	}
	client, err := p.method(clientMethod)
	if err != nil {
		return nil, err
	}
	server, err := p.method(serverMethod)
	if err != nil {
		return nil, err
	}
	var differ []int
	for i := range client {
		if client[i] != server[i] {
			differ = append(differ, i)
		}
	}
	if len(differ) != 2 || differ[0]+1 != differ[1] || client[differ[0]] != server[differ[1]] {
		return nil, errors.New("SSL_METHOD is not laid out like OpenSSL's")
	}
	found := []uint64{server[differ[0]], client[differ[1]], client[differ[0]]}
	for _, addr := range found {
		f, err := p.partAt(addr)
		if err != nil {
			return nil, err
		}
		if f.Start != addr {
			return nil, fmt.Errorf("SSL_METHOD points into the function at %#x", f.Start)
		}
	}
	return found, nil
}

// method returns the start of the table whose address a function returns, as the loader would relocate it.
func (p *program) method(name string) (words [methodWords]uint64, err error) {
	table, err := p.returnedConstant(name)
	if err != nil {
		return words, err
	}
	err = p.Words(table, words[:])
	return words, err
}

func (p *program) returnedConstant(name string) (uint64, error) {
	addr, ok := p.symbols[name]
	if !ok {
		return 0, fmt.Errorf("its target is not known without %s", name)
	}
	f, err := p.partAt(addr)
	if err != nil {
		return 0, err
	}
	var s state
	for {
		in, err := p.run(f, addr, &s)
		if err != nil {
			return 0, err
		}
		// The result is in register 0 on both machines.
		if in.flow == flowReturn && s.registers[0].kind == constant {
			return s.registers[0].addr, nil
		}
		if in.flow != flowNext {
			return 0, fmt.Errorf("%s does more than return an address", name)
		}
		addr += in.size
	}
}
