// Command peer makes the system calls that it is told to on standard input.
package main

import (
	"log"
	"runtime"
	"time"

	"github.com/underspan/underspan/test/internal/scripted"
)

// The agent is wary of a main thread that blocks on sockets, so orders must not land there by chance.
func init() { runtime.LockOSThread() }

func main() {
	// Go 1.26 can miss a goroutine that enters a blocking syscall just as the collector stops the world. All then waits
	// for the runtime's monitor, which sleeps until the next timer, or for a minute.
	go func() {
		for {
			time.Sleep(time.Second)
		}
	}()
	if err := scripted.Serve(); err != nil {
		log.Fatal(err)
	}
}
