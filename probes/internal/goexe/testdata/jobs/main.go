// Command jobs has a function for each kind of loop. Its name says what the loop is: runs..., takes... or plain....
package main

import (
	"fmt"
	"net"
	"sync"
	"time"
)

var (
	jobs  chan func()
	ids   chan int
	stop  chan struct{}
	mu    sync.Mutex
	queue []func()
	doer  interface{ Do() }
)

//go:noinline
func work(id int) bool {
	_, err := net.Dial("tcp", fmt.Sprint(id))
	return err == nil
}

func runsFromChannel() {
	for job := range jobs {
		job()
	}
}

func runsWhatIsReady() {
	for {
		select {
		case job := <-jobs:
			job()
		default:
			return
		}
	}
}

//go:noinline
func pop() (job func()) {
	mu.Lock()
	defer mu.Unlock()
	if len(queue) > 0 {
		job, queue = queue[0], queue[1:]
	}
	return job
}

func runsThroughHelper() {
	for job := pop(); job != nil; job = pop() {
		job()
	}
}

func takesValues() {
	for id := range ids {
		work(id)
	}
}

func takesForInterface() {
	for range ids {
		doer.Do()
	}
}

func takesInSwitch() {
	for id := range ids {
		switch id {
		case 0:
			work(7)
		case 1:
			work(17)
		case 2:
			work(27)
		case 3:
			work(37)
		case 4:
			work(47)
		case 5:
			work(57)
		case 6:
			work(67)
		case 7:
			work(77)
		default:
			return
		}
	}
}

func takesOnlyTime() {
	for try := queue[0]; ; try() {
		select {
		case <-stop:
			return
		default:
		}
		<-time.After(time.Second)
	}
}

func plainLoop() {
	for i := 0; !work(i); i++ {
		queue[i]()
	}
}

func plainAfterReceive() {
	for i := <-ids; i > 0; i-- {
		work(i)
	}
	<-stop
}

func main() {
	for _, f := range []func(){
		runsFromChannel, runsWhatIsReady, runsThroughHelper, takesValues, takesForInterface, takesInSwitch, takesOnlyTime,
		plainLoop, plainAfterReceive,
	} {
		go f()
	}
}
