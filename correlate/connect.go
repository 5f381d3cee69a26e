package correlate

import (
	"slices"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// optionalSockets are in the paths that the C library tries, to look up a name or to log. On most machines no one
// listens there, and the application never learns of it.
var optionalSockets = []string{"/run/nscd/socket", "/run/nslcd/", "/run/systemd/", "/var/lib/sss/pipes/", "/run/samba/winbindd/", "/dev/log"}

func (c *Correlator) connectFailed(e *event.Event) {
	path := e.Endpoints.Path
	if slices.ContainsFunc(optionalSockets, func(known string) bool { return strings.Contains(path, known) }) {
		return
	}
	r := c.newRequest(span.Client)
	r.span.Name, r.span.Protocol, r.Ends, r.Failure = "connect", span.TCP, &e.Endpoints, errorType(e)
	c.startAttrs(r, e.Context.Sampled)
	if remote := e.Endpoints.Remote; remote.IsValid() {
		c.builder.Addr(attrs.ServerAddress, remote.Addr())
		c.builder.Int(attrs.ServerPort, int(remote.Port()))
		c.builder.Const(attrs.Transport, "tcp")
	} else if path != "" {
		c.builder.Text(attrs.ServerAddress, []byte(path))
	}
	c.place(r, e, e.Began)
	r.size = c.finishAttrs(r)
	r.connect, r.retransmissions = 0, 0 // The socket is as old as the span.
	c.end(r, e.Time)
	c.recycle(r)
}
