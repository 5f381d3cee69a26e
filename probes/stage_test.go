package probes

import (
	"encoding/gob"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/probes/internal/bpf"
)

// stage is one Tracer and the one player in its fence, which all tests share.
type stage struct {
	fence    string
	tracer   *Tracer
	player   *exec.Cmd
	scripts  *gob.Encoder
	outcomes *gob.Decoder
}

var (
	theStage  stage
	openStage = sync.OnceValue(theStage.open)
)

func TestMain(m *testing.M) {
	var err error
	code := 0
	if os.Getenv(playerVariable) != "" {
		err = playScripts()
	} else {
		code = m.Run()
		err = theStage.close()
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func needStage(t testing.TB) *stage {
	t.Helper()
	testenv.NeedRoot(t)
	if err := openStage(); err != nil {
		t.Fatal(err)
	}
	return &theStage
}

func (s *stage) open() (err error) {
	if s.fence, err = rig.NewCgroup("underspan-framers-"); err != nil {
		return err
	}
	if s.tracer, err = Open(Options{Fence: s.fence, RingSize: 32 << 20}); err != nil {
		return err
	}
	// So Read returns as soon as the ring is empty, and no sweep hides a leak.
	s.tracer.reader.stopped.Store(true)
	s.tracer.reader.swept = time.Now().AddDate(1, 0, 0)

	dir, err := os.Open(s.fence)
	if err != nil {
		return err
	}
	defer dir.Close()
	player := exec.Command("/proc/self/exe")
	player.Env, player.Stderr = append(os.Environ(), playerVariable+"=1"), os.Stderr
	player.SysProcAttr = &syscall.SysProcAttr{
		Setsid: true, Cloneflags: syscall.CLONE_NEWNET, UseCgroupFD: true, CgroupFD: int(dir.Fd()),
	}
	in, inErr := player.StdinPipe()
	out, outErr := player.StdoutPipe()
	if err := errors.Join(inErr, outErr, player.Start()); err != nil {
		return err
	}
	s.player, s.scripts, s.outcomes = player, gob.NewEncoder(in), gob.NewDecoder(out)
	return errors.Join(s.tracer.Attach(uint32(player.Process.Pid)), s.tracer.carriers.header)
}

func (s *stage) close() (err error) {
	if s.player != nil {
		err = s.player.Process.Kill()
		_ = s.player.Wait() // It says that the player was killed.
	}
	if s.fence != "" {
		err = errors.Join(err, os.Remove(s.fence))
	}
	if s.tracer != nil {
		err = errors.Join(err, s.tracer.Close())
	}
	return err
}

// request is what the kernel reported of one request at one end.
type request struct {
	seq      uint32
	protocol span.Protocol
	context  event.Context
	head     []byte
	// later holds a stream's other header blocks, by the end that sent them.
	later [2][]string
	// end is the event that ended it.
	end event.Event
}

// recording is all that came of a script. Each array is indexed by an end of the connection.
type recording struct {
	sent, received [2][]byte
	requests       [2][]*request
	lost, faults   uint64
	// gaps counts the parts of heads that did not follow on. Until the roles are known, a head can be under
	// way in each direction, and their events cannot be told apart.
	gaps int
	// messages are the events of the protocols other than HTTP.
	messages []event.Event
}

func (s *stage) losses() (lost, faults uint64) {
	losses := s.tracer.Losses()
	for _, n := range losses.Requests {
		lost += n
	}
	for _, n := range losses.Faults {
		faults += n
	}
	return lost, faults
}

// run plays a script, and checks what must hold whatever the bytes are.
func (s *stage) run(t *testing.T, sc script) *recording {
	t.Helper()
	lost, faults := s.losses()
	s.forgetHeaders(t)
	var o outcome
	if err := errors.Join(s.scripts.Encode(sc), s.outcomes.Decode(&o)); err != nil {
		t.Fatalf("the player has gone: %v", err)
	}
	// The kernel may destroy a TCP socket some time after it is closed.
	for patience := time.Now().Add(5 * time.Second); time.Now().Before(patience); time.Sleep(time.Millisecond) {
		if len(keysOf[uint64](s.tracer.maps.conns)) == 0 {
			break
		}
	}

	rec := &recording{received: o.Received}
	conns := map[event.Conn]*follower{}
	var problems error
	err := s.tracer.Read(func(e *event.Event) {
		if e.Kind >= event.Fork {
			return
		}
		if e.Kind >= event.MessagePart {
			e.Data = slices.Clone(e.Data)
			rec.messages = append(rec.messages, *e)
			return
		}
		if conns[e.Conn] == nil {
			conns[e.Conn] = &follower{rec: rec, open: map[uint32]*request{}}
		}
		problems = errors.Join(problems, conns[e.Conn].follow(e))
	})
	s.sweepOldStreams(rec)
	if err := errors.Join(err, problems, s.leftovers()); err != nil || o.Err != "" {
		t.Fatal(o.Err, err)
	}

	rec.lost, rec.faults = s.losses()
	rec.lost, rec.faults = rec.lost-lost, rec.faults-faults
	for _, burst := range sc.Bursts {
		rec.sent[burst.From] = append(rec.sent[burst.From], burst.Data...)
	}
	rec.checkEndings(t)
	rec.checkBytes(t)
	return rec
}

// forgetHeaders keeps a script's calls from passing on what the player was sent in an earlier one with the same seed.
func (s *stage) forgetHeaders(t *testing.T) {
	received, err := s.tracer.loader.Map(bpf.UsMapUsReceived)
	if err != nil {
		t.Fatal(err)
	}
	for _, key := range keysOf[bpf.UsReceivedKey](received) {
		if err := received.Delete(&key); err != nil {
			t.Fatal(err)
		}
	}
}

// sweepOldStreams does the sweep's part: a close frees only the latest streams.
func (s *stage) sweepOldStreams(rec *recording) {
	const freedIDs = 2 * 64 * 64
	for _, requests := range rec.requests {
		for _, r := range requests {
			if requests[len(requests)-1].seq-r.seq >= freedIDs {
				s.tracer.Pending(r.end.Conn, r.seq)
			}
		}
	}
}

// leftovers describes what the maps still hold of connections and requests.
func (s *stage) leftovers() (err error) {
	tr := s.tracer
	for _, m := range []*ebpf.Map{tr.maps.conns, tr.maps.streams, tr.carriers.sockhash} {
		if key, keyErr := m.NextKeyBytes(nil); key != nil || keyErr != nil {
			err = errors.Join(err, keyErr, fmt.Errorf("%v is not empty", m))
		}
	}
	// The player runs goroutines, so it has no entries of threads. Those of its readers stay, with nothing in flight.
	executions, mapErr := tr.loader.Map(bpf.UsMapUsExecutions)
	readers, readersErr := tr.loader.Map(bpf.UsMapUsReaders)
	if mapErr != nil || readersErr != nil {
		return errors.Join(mapErr, readersErr)
	}
	for _, key := range keysOf[bpf.UsExecution](readers) {
		var load bpf.UsWorkload
		if lookupErr := readers.Lookup(&key, &load); lookupErr != nil || load.Count != 0 || load.Sum.Sk != 0 {
			err = errors.Join(err, lookupErr, fmt.Errorf("the reader %v is left with %+v", key, load))
		}
	}
	if key, keyErr := executions.NextKeyBytes(nil); key != nil || keyErr != nil {
		err = errors.Join(err, keyErr, fmt.Errorf("the execution context %x is left", key))
	}
	var p bpf.UsProcess
	if lookupErr := tr.maps.procs.Lookup(uint32(s.player.Process.Pid), &p); lookupErr != nil || p.Serving != 0 {
		err = errors.Join(err, lookupErr, fmt.Errorf("the player still serves %d requests", p.Serving))
	}
	return err
}

// follower puts together the events of one socket, as package event describes them.
type follower struct {
	rec  *recording
	open map[uint32]*request
	// end is which this socket is, once it has had a request.
	end  int
	head []byte
	// These two are indexed by whether the direction is outgoing.
	blocks  [2][]byte
	serials [2]uint16
}

func (f *follower) follow(e *event.Event) error {
	switch e.Kind {
	case event.Fragment, event.Request, event.Block:
		if e.Kind == event.Block || e.Kind == event.Request && e.Protocol == span.HTTP2 {
			return f.followBlock(e)
		}
		if e.Offset != 0 && e.Offset != len(f.head) {
			f.rec.gaps++
			f.head = make([]byte, e.Offset)
		}
		if f.head = append(f.head[:e.Offset], e.Data...); e.Kind == event.Request {
			return f.begin(e, f.head)
		}
	case event.Response, event.Reset:
		if f.open[e.Seq] == nil {
			return fmt.Errorf("%+v ends a request that is not open", *e)
		}
		f.open[e.Seq].end = *e
		delete(f.open, e.Seq)
	case event.Abort:
		for seq, r := range f.open {
			if r.protocol == span.HTTP2 || seq >= e.Seq {
				r.end = *e
				delete(f.open, seq)
			}
		}
	default:
		return fmt.Errorf("unexpected event %+v", *e)
	}
	return nil
}

func (f *follower) followBlock(e *event.Event) error {
	out := 0
	if e.Piece.Outgoing {
		out = 1
	}
	if e.Piece.Serial != f.serials[out] {
		return fmt.Errorf("piece %d came in the place of %d", e.Piece.Serial, f.serials[out])
	}
	f.serials[out]++
	if e.Piece.First {
		f.blocks[out] = nil
	}
	f.blocks[out] = append(f.blocks[out], e.Data...)
	if e.Kind == event.Request {
		return f.begin(e, f.blocks[out])
	}
	if r := f.open[e.Seq]; r != nil && e.Piece.Last {
		from := f.end ^ out ^ 1
		r.later[from] = append(r.later[from], string(f.blocks[out]))
	}
	return nil
}

func (f *follower) begin(e *event.Event, head []byte) error {
	if f.open[e.Seq] != nil {
		return fmt.Errorf("request %d began twice", e.Seq)
	}
	f.end = client
	if e.Role == span.Server {
		f.end = server
	}
	r := &request{seq: e.Seq, protocol: e.Protocol, context: e.Context, head: slices.Clone(head)}
	f.open[e.Seq] = r
	f.rec.requests[f.end] = append(f.rec.requests[f.end], r)
	return nil
}

func (rec *recording) checkEndings(t *testing.T) {
	t.Helper()
	const maxPending = 128
	var lost uint64
	all := slices.Concat(rec.requests[:]...)
	for _, r := range all {
		if r.end.Kind == 0 {
			t.Fatalf("request %d never ended: %q", r.seq, r.head)
		}
		if r.end.Cause == event.FramingLost {
			lost++
		}
	}
	// The request that overfills a pipeline is counted without ever being reported.
	if rec.lost < lost || rec.lost > lost && len(all) < maxPending {
		t.Fatalf("%d requests were given up, but %d were counted as lost", lost, rec.lost)
	}
}
