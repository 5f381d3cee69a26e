package zipkin

import (
	"encoding/json"
	"reflect"
	"testing"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
)

const spans = `
resource_spans {
	resource {
		attributes { key: "service.name" value { string_value: "shop" } }
		attributes { key: "region" value { string_value: "north" } }
	}
	scope_spans {
		scope { name: "agent" version: "v1" }
		spans {
			trace_id: "0123456789abcdef" span_id: "AAAAAAAA" name: "GET \"/\"" kind: SPAN_KIND_SERVER
			start_time_unix_nano: 5000999 end_time_unix_nano: 5002233 dropped_attributes_count: 2 dropped_links_count: 3
			attributes { key: "server.address" value { string_value: "shop.internal" } }
			attributes { key: "region" value { int_value: -4 } }
			attributes { key: "error" value { string_value: "false" } }
			attributes { key: "list" value { array_value { values { string_value: "a\"" } values { string_value: "" } } } }
		}
		spans {
			trace_id: "0123456789abcdef" span_id: "BBBBBBBB" parent_span_id: "AAAAAAAA" name: "SELECT" kind: SPAN_KIND_CLIENT
			start_time_unix_nano: 7000 end_time_unix_nano: 7000 status { code: STATUS_CODE_ERROR }
			attributes { key: "server.address" value { string_value: "db" } }
			attributes { key: "server.port" value { int_value: 5432 } }
		}
	}
}
resource_spans {
	scope_spans {
		spans { kind: SPAN_KIND_PRODUCER attributes { key: "server.address" value { string_value: "::ffff:10.0.0.1" } } }
		spans { kind: SPAN_KIND_CONSUMER attributes { key: "network.peer.address" value { string_value: "::1" } } }
		spans {
			kind: SPAN_KIND_INTERNAL dropped_events_count: 1
			attributes { key: "server.address" value { string_value: "db" } }
			attributes { key: "ok" value { bool_value: false } }
			attributes { key: "share" value { double_value: 0.25 } }
			attributes { key: "limit" value { double_value: inf } }
			events { name: "retry" time_unix_nano: 2000 }
			events {
				name: "exception" time_unix_nano: 3000
				attributes { key: "type" value { string_value: "E" } }
				attributes { key: "n" value { int_value: 2 } }
				attributes { key: "fatal" value { bool_value: true } }
			}
		}
	}
}`

const want = `[
{"traceId":"30313233343536373839616263646566","id":"4141414141414141","name":"GET \"/\"","kind":"SERVER","timestamp":5000,"duration":1,
 "localEndpoint":{"serviceName":"shop"},
 "tags":{"server.address":"shop.internal","region":"-4","list":"[\"a\\\"\",\"\"]","otel.scope.name":"agent","otel.scope.version":"v1",
  "otel.dropped_attributes_count":"2","otel.dropped_links_count":"3"}},
{"traceId":"30313233343536373839616263646566","id":"4242424242424242","parentId":"4141414141414141","name":"SELECT","kind":"CLIENT",
 "timestamp":7,"duration":1,"localEndpoint":{"serviceName":"shop"},"remoteEndpoint":{"serviceName":"db","port":5432},
 "tags":{"server.address":"db","server.port":"5432","region":"north","otel.scope.name":"agent","otel.scope.version":"v1",
  "otel.status_code":"ERROR","error":"true"}},
{"kind":"PRODUCER","timestamp":0,"duration":1,"localEndpoint":{"serviceName":"unknown_service"},"remoteEndpoint":{"ipv4":"10.0.0.1"},
 "tags":{"server.address":"::ffff:10.0.0.1","otel.scope.name":"","otel.scope.version":""}},
{"kind":"CONSUMER","timestamp":0,"duration":1,"localEndpoint":{"serviceName":"unknown_service"},"remoteEndpoint":{"ipv6":"::1"},
 "tags":{"network.peer.address":"::1","otel.scope.name":"","otel.scope.version":""}},
{"timestamp":0,"duration":1,"localEndpoint":{"serviceName":"unknown_service"},
 "annotations":[{"timestamp":2,"value":"retry"},{"timestamp":3,"value":"\"exception\":{\"type\":\"E\",\"n\":2,\"fatal\":true}"}],
 "tags":{"server.address":"db","ok":"false","share":"0.25","limit":"Infinity","otel.scope.name":"","otel.scope.version":"",
  "otel.dropped_events_count":"1"}}
]`

func request(t testing.TB) []byte {
	var data tracepb.TracesData
	if err := prototext.Unmarshal([]byte(spans), &data); err != nil {
		t.Fatal(err)
	}
	encoded, _ := proto.Marshal(&data)
	return encoded
}

func TestTheMapping(t *testing.T) {
	out := Append(nil, request(t))
	var got, wanted any
	if json.Unmarshal(out, &got) != nil || json.Unmarshal([]byte(want), &wanted) != nil || !reflect.DeepEqual(got, wanted) {
		t.Errorf("got %s", out)
	}
}

func FuzzAnyBytesGiveJSON(f *testing.F) {
	f.Add(request(f))
	f.Add([]byte{})
	f.Fuzz(func(t *testing.T, request []byte) {
		if out := Append(nil, request); !json.Valid(out) {
			t.Fatalf("%x became %s", request, out)
		}
	})
}
