package probes

import (
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"

	"golang.org/x/sys/unix"
)

// playerVariable turns the test binary into the traced process, which holds both ends of each connection.
const playerVariable = "UNDERSPAN_TEST_PLAYER"

const (
	client = iota
	server
)

// script is the life of one connection.
type script struct {
	Unix bool
	// Named makes a Unix connection through a listener, not as a pair.
	Named bool
	// Bursts are played in order, and each is read to its end before the next begins.
	Bursts      []burst
	ClosesFirst int
	// Seed decides how the bursts are cut.
	Seed uint64
}

// burst is what one end sends before the direction changes.
type burst struct {
	From int
	Data []byte
	// Whole asks for one write and one read.
	Whole bool
}

// outcome holds the bytes from each end as the other received them.
type outcome struct {
	Received [2][]byte
	Err      string
}

// playScripts answers each script on standard input with its outcome.
func playScripts() error {
	listener, err := listenOnLoopback()
	if err != nil {
		return err
	}
	in, out := gob.NewDecoder(os.Stdin), gob.NewEncoder(os.Stdout)
	for {
		var s script
		if err := in.Decode(&s); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		var o outcome
		if err := s.play(listener, &o); err != nil {
			o.Err = err.Error()
		}
		if err := out.Encode(o); err != nil {
			return err
		}
	}
}

// listenOnLoopback first brings the interface up, as the player has a network namespace of its own.
func listenOnLoopback() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM, 0)
	if err != nil {
		return 0, err
	}
	lo, err := unix.NewIfreq("lo")
	if err != nil {
		return 0, err
	}
	lo.SetUint16(unix.IFF_UP)
	return fd, errors.Join(
		unix.IoctlIfreq(fd, unix.SIOCSIFFLAGS, lo),
		unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}),
		unix.Listen(fd, 1),
	)
}

func (s *script) connect(listener int) (ends [2]int, err error) {
	if s.Unix && s.Named {
		return connectByName()
	}
	if s.Unix {
		return unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	}
	address, err := unix.Getsockname(listener)
	if err != nil {
		return ends, err
	}
	if ends[client], err = unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0); err != nil {
		return ends, err
	}
	if err := unix.Connect(ends[client], address); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return ends, err
	}
	ends[server], _, err = unix.Accept4(listener, unix.SOCK_NONBLOCK)
	for _, fd := range ends {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1))
	}
	return ends, err
}

// connectByName uses an abstract name, which belongs to the player's network namespace.
func connectByName() (ends [2]int, err error) {
	name := &unix.SockaddrUnix{Name: "@player"}
	listener, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil {
		return ends, err
	}
	defer unix.Close(listener)
	ends[client], err = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	if err := errors.Join(err, unix.Bind(listener, name), unix.Listen(listener, 1), unix.Connect(ends[client], name)); err != nil {
		return ends, err
	}
	ends[server], _, err = unix.Accept4(listener, unix.SOCK_NONBLOCK)
	return ends, err
}

func (s *script) play(listener int, o *outcome) error {
	ends, err := s.connect(listener)
	if err != nil {
		return fmt.Errorf("connect: %w", err)
	}
	defer unix.Close(ends[1-s.ClosesFirst])
	defer unix.Close(ends[s.ClosesFirst])

	r := rand.New(rand.NewPCG(s.Seed, 0))
	var written [2]int
	for _, t := range s.Bursts {
		writes, reads := newCutter(r, t), newCutter(r, t)
		for rest := t.Data; len(rest) > 0; {
			n, err := unix.Writev(ends[t.From], writes.buffers(rest))
			full := errors.Is(err, unix.EAGAIN)
			if err != nil && !full || n > len(rest) {
				return fmt.Errorf("a write of at most %d bytes gave %d: %w", len(rest), n, err)
			}
			if !full {
				rest, written[t.From] = rest[n:], written[t.From]+n
			}
			if !full && len(rest) > 0 {
				continue
			}
			total := written[t.From]
			if !s.Unix {
				if total, err = bytesQueued(ends[t.From]); err != nil {
					return err
				}
			}
			// A goroutine that had read a request would be the parent of those that it writes.
			done := make(chan error)
			go func() { done <- receive(ends[1-t.From], &o.Received[t.From], total, reads) }()
			if err := <-done; err != nil {
				return fmt.Errorf("read: %w", err)
			}
		}
	}
	return nil
}

// bytesQueued returns how much a TCP socket has been given, with all that was inserted.
func bytesQueued(fd int) (int, error) {
	info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return 0, err
	}
	return int(info.Bytes_sent-info.Bytes_retrans) + int(info.Notsent_bytes), nil
}

func receive(fd int, into *[]byte, total int, c cutter) error {
	// The cuts depend on the bytes, so those are looked at first.
	for len(*into) < total {
		if err := awaitReadable(fd); err != nil {
			return err
		}
		waiting := make([]byte, total-len(*into))
		n, _, err := unix.Recvfrom(fd, waiting, unix.MSG_PEEK)
		if err != nil || n == 0 {
			return errors.Join(io.ErrUnexpectedEOF, err)
		}
		for rest := waiting[:n]; len(rest) > 0; rest = rest[n:] {
			buffers := c.buffers(rest)
			for _, b := range buffers {
				clear(b)
			}
			if n, err = unix.Readv(fd, buffers); err != nil || n == 0 {
				return errors.Join(io.ErrUnexpectedEOF, err)
			}
			*into = append(*into, rest[:n]...)
		}
	}
	return nil
}

// cutter divides a stream among calls and their buffers.
type cutter struct {
	r *rand.Rand
	// longest bounds a buffer, unless it is 0.
	longest int
}

func newCutter(r *rand.Rand, t burst) cutter {
	if t.Whole {
		return cutter{}
	}
	return cutter{r, pick(r, 0, 1, 3, 20, 200, 5000)}
}

// buffers returns those of the next call, which lie at the start of rest.
func (c cutter) buffers(rest []byte) [][]byte {
	if c.longest == 0 {
		return [][]byte{rest}
	}
	var buffers [][]byte
	for count := pick(c.r, 1, 1, 1, 3); count > 0 && len(rest) > 0; count-- {
		n := min(1+c.r.IntN(c.longest+len(rest)/256), len(rest))
		// A head has to be ended at its last CR, so a cut there hides that no LF follows.
		for n < len(rest) && rest[n-1] == '\r' && rest[n] != '\n' {
			n++
		}
		buffers, rest = append(buffers, rest[:n]), rest[n:]
	}
	return buffers
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }
