// A producer and a consumer on franz-go. joins_test.go says what they do.
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/twmb/franz-go/pkg/kgo"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func consume(client *kgo.Client) {
	ctx := context.Background()
	database := must(pgx.Connect(ctx, os.Getenv("DATABASE_URL")))
	for {
		for _, record := range client.PollFetches(ctx).Records() {
			id, _, _ := strings.Cut(string(record.Value), " ")
			must(database.Exec(ctx, "SELECT 1 AS mark_"+id))
			fmt.Println(string(record.Value))
		}
	}
}

func main() {
	topic, broker := os.Getenv("TOPIC"), kgo.SeedBrokers(os.Getenv("BROKER"))
	if os.Getenv("ROLE") != "producer" {
		go consume(must(kgo.NewClient(broker, kgo.ConsumerGroup(topic), kgo.ConsumeTopics(topic))))
	} else {
		client := must(kgo.NewClient(broker, kgo.DefaultProduceTopic(topic), kgo.ProducerBatchCompression(kgo.GzipCompression())))
		http.HandleFunc("/publish/{id}", func(w http.ResponseWriter, r *http.Request) {
			record := kgo.KeyStringRecord(r.PathValue("id"), r.PathValue("id")+" "+os.Getenv("BODY"))
			if err := client.ProduceSync(r.Context(), record).FirstErr(); err != nil {
				http.Error(w, err.Error(), http.StatusBadGateway)
			}
		})
	}
	listener := must(net.Listen("tcp", os.Getenv("LISTEN")))
	fmt.Fprintf(os.Stderr, "ready listen=%s\n", listener.Addr())
	log.Fatal(http.Serve(listener, nil))
}
