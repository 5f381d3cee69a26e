package sdk

import (
	"bytes"
	"testing"
)

var heads = map[string]Export{
	"POST /api/v1/traces HTTP/1.1\r\nContent-Type: text/csv":                                           NoExport,
	"POST /v1/traces HTTP/1.1\r\nAccept: application/json\r\ncontent-type: multipart/form-data":        NoExport,
	"POST /v1/logs HTTP/1.1\nCONTENT-TYPE:text/plain":                                                  NoExport,
	"POST /api/v2/spans HTTP/1.1\r\nContent-Type: application/x-www-form-urlencoded":                   NoExport,
	"POST /api/v1/traces HTTP/1.1\r\nContent-Type: application/json\r\nUser-Agent: python-requests":    NoExport,
	"POST /hotel/v1/metrics HTTP/1.1\r\nContent-Type: application/json":                                NoExport,
	"POST /api/traces HTTP/1.1\r\nX-Shop: thrift\r\nContent-Type: application/json":                    NoExport,
	"PUT /v1/traces HTTP/1.1\r\nContent-Type: application/x-protobuf":                                  NoExport,
	"POST /api/v1/traces HTTP/1.1\r\nContent-Type: application/x-protobuf":                             Traces,
	"POST /api/v1/traces HTTP/1.1\r\nContent-Type: application/json\r\nUser-Agent: OTel-OTLP-Exporter": Traces,
	"POST /otlp/v1/traces?a=b HTTP/1.1\r\nContent-Type: application/json":                              Traces,
	"POST /v1/traces HTTP/1.1\r\ncontent-type:  Application/JSON; charset=utf-8":                       Traces,
	"POST http://collector:4318/v1/traces HTTP/1.1\r\nContent-Type: application/json":                  Traces,
	"POST /v1/traces HTTP/1.1": Traces,
	"POST /zipkin/api/v2/spans HTTP/1.1\r\nContent-Type: application/json": Traces,
	"POST /api/v1/spans HTTP/1.1\r\nContent-Type: application/x-thrift":    Traces,
	"POST /api/traces HTTP/1.1\r\nContent-Type: application/x-thrift":      Traces,
	"POST /v1/metrics HTTP/1.1\r\nContent-Type: application/x-protobuf":    OtherSignal,
}

func TestWhatIsAnExport(t *testing.T) {
	for head, want := range heads {
		if got := ExportOfHead([]byte(head + "\r\n\r\n")); got != want {
			t.Errorf("%q carries %d, want %d", head, got, want)
		}
	}
}

func FuzzExportOfHead(f *testing.F) {
	for head := range heads {
		f.Add([]byte(head))
	}
	f.Fuzz(func(t *testing.T, head []byte) {
		if ExportOfHead(head) != NoExport && !bytes.HasPrefix(head, []byte("POST ")) {
			t.Error("only a POST exports")
		}
	})
}
