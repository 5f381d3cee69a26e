// Command late-service is the Go service whose work outlives its responses. Like those in scripts/late, it answers
// /late/MS/REST at once and calls /REST at BACKEND after MS milliseconds, and answers /poll/REST at once and calls
// /REST/N in each second N from then on. It serves HTTP/1, and HTTP/2 without TLS.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"
	"time"
)

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 256}}

func call(ctx context.Context, rest string) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+os.Getenv("BACKEND")+"/"+rest, nil)
	if err != nil {
		log.Fatal(err)
	}
	response, err := client.Do(request)
	if err != nil {
		log.Print(err)
		return
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body)
}

func main() {
	http.HandleFunc("/late/{ms}/{rest...}", func(_ http.ResponseWriter, r *http.Request) {
		ms, _ := strconv.Atoi(r.PathValue("ms"))
		ctx, rest := context.WithoutCancel(r.Context()), r.PathValue("rest")
		time.AfterFunc(time.Duration(ms)*time.Millisecond, func() { call(ctx, rest) })
	})
	http.HandleFunc("/poll/{rest...}", func(_ http.ResponseWriter, r *http.Request) {
		ctx, rest := context.WithoutCancel(r.Context()), r.PathValue("rest")
		go func() {
			for n := 1; ; n++ {
				time.Sleep(time.Second)
				call(ctx, fmt.Sprint(rest, "/", n))
			}
		}()
	})
	listener, err := net.Listen("tcp", os.Getenv("LISTEN"))
	if err != nil {
		log.Fatal(err)
	}
	server := http.Server{Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	log.Printf("ready listen=%s", listener.Addr())
	log.Fatal(server.Serve(listener))
}
