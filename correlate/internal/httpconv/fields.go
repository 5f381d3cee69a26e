package httpconv

import (
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// DescribeFields is Describe for HTTP/2. Any field may be missing.
func (d *Describer) DescribeFields(b *attrs.Builder, f *hpack.Fields, role span.Kind, ends *event.Endpoints) (name, title string) {
	h := Head{
		method: f.Values[hpack.Method], version: "2", host: hostOf(f), userAgent: f.Values[hpack.UserAgent],
		forwarded: whole(f, hpack.Forwarded), forwardedFor: whole(f, hpack.ForwardedFor),
		forwardedHost: whole(f, hpack.ForwardedHost), forwardedProto: whole(f, hpack.ForwardedProto),
	}
	if h.api = apiOfType(f.Values[hpack.ContentType]); f.Values[hpack.ConnectVersion] != nil {
		h.api = connect
	}
	if path := f.Values[hpack.Path]; len(path) > 0 && (path[0] == '/' || string(path) == "*") {
		h.target, h.targetCut = path, len(path) >= hpack.MaxValue
	}
	t := parseTarget(&h, schemeOf(f, ends))
	t.hostUnseen = f.Partial && h.host == nil
	return d.describe(b, &h, &t, role, ends)
}

// DescribeOrigin adds the scheme of an HTTP/2 request, and the server if the request names it.
func DescribeOrigin(b *attrs.Builder, f *hpack.Fields, ends *event.Endpoints) {
	b.Const(attrs.URLScheme, schemeOf(f, ends).name)
	if a := parseAuthority(hostOf(f)); a.host != nil {
		addServerAddress(b, a.host, a.port, ends.Remote, "")
	}
}

func schemeOf(f *hpack.Fields, ends *event.Endpoints) scheme {
	if s := parseScheme(f.Values[hpack.Scheme]); s.name != "" && !ends.TLS {
		return s
	}
	return socketScheme(ends)
}

func hostOf(f *hpack.Fields) []byte {
	if authority := whole(f, hpack.Authority); authority != nil {
		return authority
	}
	return whole(f, hpack.Host)
}

// whole leaves out a value that was cut: half of a host name is another host.
func whole(f *hpack.Fields, name hpack.Name) []byte {
	if len(f.Values[name]) >= hpack.MaxValue {
		return nil
	}
	return f.Values[name]
}
