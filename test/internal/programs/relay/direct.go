package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
)

// The scheme "direct" calls as a database's client does: the caller's goroutine writes to a pooled socket.
func init() {
	protocols["direct"] = protocol{dial: func(addr string) caller {
		idle := make(chan net.Conn, 256)
		return func(_ context.Context, r request) (body []byte, err error) {
			var conn net.Conn
			select {
			case conn = <-idle:
			default:
				if conn, err = net.Dial("tcp", addr); err != nil {
					return nil, err
				}
			}
			fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", r.path, addr)
			response, err := http.ReadResponse(bufio.NewReader(conn), nil)
			if err != nil {
				return nil, err
			}
			defer func() { idle <- conn }()
			defer response.Body.Close()
			return io.ReadAll(response.Body)
		}
	}}
}
