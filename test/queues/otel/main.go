// Produces or consumes one record with OpenTelemetry's SDK, and prints the trace, the ID and the parent of its span.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/plugin/kotel"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
)

// run takes produce or consume, the broker, the topic, and the value of the record.
func run(verb, broker, topic, value string) error {
	ctx, spans := context.Background(), tracetest.NewSpanRecorder()
	tracer := kotel.NewTracer(
		kotel.TracerProvider(trace.NewTracerProvider(trace.WithSpanProcessor(spans))), kotel.TracerPropagator(propagation.TraceContext{}))
	options := []kgo.Opt{kgo.SeedBrokers(broker), kgo.WithHooks(tracer), kgo.DefaultProduceTopic(topic)}
	if verb == "consume" {
		options = append(options, kgo.ConsumeTopics(topic))
	}
	client, err := kgo.NewClient(options...)
	if err != nil {
		return err
	}
	defer client.Close()
	if verb == "produce" {
		err = client.ProduceSync(ctx, kgo.StringRecord(value)).FirstErr()
	}
	for found := verb == "produce"; !found; {
		for _, record := range client.PollFetches(ctx).Records() {
			if !found && strings.HasPrefix(string(record.Value), value) {
				_, span := tracer.WithProcessSpan(record)
				span.End()
				found = true
			}
		}
	}
	ended := spans.Ended()
	last := ended[len(ended)-1]
	// The span of the work is beneath that of the receipt, which is beneath the producer's.
	parent := last.Parent().SpanID()
	for _, span := range ended {
		if span.SpanContext().SpanID() == parent {
			parent = span.Parent().SpanID()
		}
	}
	fmt.Println(last.SpanContext().TraceID(), last.SpanContext().SpanID(), parent)
	return err
}

func main() {
	if err := run(os.Args[1], os.Args[2], os.Args[3], os.Args[4]); err != nil {
		log.Fatal(err)
	}
}
