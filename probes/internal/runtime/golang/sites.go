package golang

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/runtime"
)

var streamPrograms = [...]struct{ serve, call, write string }{
	bpf.UsGoStackGO_GRPC:       {bpf.UsProgUsGrpcServe, bpf.UsProgUsGrpcCall, bpf.UsProgUsGrpcWrite},
	bpf.UsGoStackGO_HTTP2:      {bpf.UsProgUsHttp2Serve, bpf.UsProgUsHttp2Call, bpf.UsProgUsHttp2Write},
	bpf.UsGoStackGO_XNET_HTTP2: {bpf.UsProgUsXnetServe, bpf.UsProgUsXnetCall, bpf.UsProgUsXnetWrite},
}

func site(program string, offset uint64) runtime.Site {
	return runtime.Site{Program: program, Offset: offset}
}

// firstSites returns what a program needs from its start. Each probe comes after those that it feeds.
func firstSites(e *goexe.Exe) (sites []runtime.Site) {
	if e.Client != nil {
		sites = append(sites, site(bpf.UsProgUsGoRoundTrip, e.Client.RoundTrip))
	}
	if e.TLS != nil {
		sites = append(sites, site(bpf.UsProgUsGoTlsWrite, e.TLS.Write), site(bpf.UsProgUsGoTlsRead, e.TLS.Read))
	}
	for stack, s := range streamsOf(e) {
		if programs := streamPrograms[stack]; s != nil {
			sites = append(sites, site(programs.write, s.Write), site(programs.call, s.Call), site(programs.serve, s.Serve))
		}
	}
	if k := e.Kafka; k != nil {
		// What ends a span comes before what begins one.
		sites = append(sites, site(bpf.UsProgUsKafkaProduced, k.Produced), site(bpf.UsProgUsKafkaProduce, k.Produce),
			site(bpf.UsProgUsKafkaPoll, k.Poll))
		for _, offset := range k.Polled {
			sites = append(sites, site(bpf.UsProgUsKafkaPolled, offset))
		}
	}
	sites = append(sites, routerSites(e.Routers[goexe.ServeMux+1:])...)
	return append(sites, site(bpf.UsProgUsGoDial, e.Dial))
}

func routerSites(routers []*goexe.Router) (sites []runtime.Site) {
	for _, r := range routers {
		if r != nil {
			sites = append(sites, site(bpf.UsProgUsGoRoute, r.Site))
		}
	}
	return sites
}

// headerSites returns where a program's calls get a header before they are encrypted.
func headerSites(e *goexe.Exe) (sites []runtime.Site) {
	if e.Client != nil {
		sites = append(sites, site(bpf.UsProgUsGoHeader, e.Client.HeadEnd))
	}
	for _, s := range streamsOf(e) {
		if s != nil && s.Frame != nil {
			sites = append(sites, site(bpf.UsProgUsGoField, s.Frame.Site))
		}
	}
	return sites
}
