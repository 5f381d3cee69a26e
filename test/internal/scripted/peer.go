// Package scripted lets a test make socket system calls, one by one, in another process. Orders travel over pipes,
// so the only sockets of that process are those of the scenario. An order on a non-blocking socket waits
// in poll and tries again, unless it has MSG_DONTWAIT.
package scripted

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"net/rpc"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Op is a system call, or a few that go together.
type Op string

// Operations on descriptors. Each yields Result.N.
const (
	Listen      Op = "listen"   // on Addr; also yields the address bound, as Data
	Connect     Op = "connect"  // to Addr, with Flags for the type of socket
	Accept      Op = "accept"   // on FD
	Close       Op = "close"    // FD
	Shutdown    Op = "shutdown" // FD, in direction N
	Dup         Op = "dup"      // FD
	Replace     Op = "dup3"     // makes FD another name of N
	SetOption   Op = "setsockopt"
	Reset       Op = "reset"    // closes FD with a TCP reset
	Waiting     Op = "FIONREAD" // of FD
	SegmentsOut Op = "TCP_INFO" // the segments with data that FD has sent
	Give        Op = "give"     // sends descriptor N over FD
	Take        Op = "take"     // receives a descriptor over FD
)

// Ways to send Data on FD. On a blocking socket each makes one call and yields its count. The vectored ones use Pieces iovecs.
const (
	Write     Op = "write"
	Writev    Op = "writev"
	Sendto    Op = "sendto"
	Sendmsg   Op = "sendmsg"
	Sendfile  Op = "sendfile"
	SpliceOut Op = "splice out"
)

// Ways to receive up to N bytes from FD, as Result.Data.
const (
	Read     Op = "read"
	Readv    Op = "readv"
	Recvfrom Op = "recvfrom"
	Recvmsg  Op = "recvmsg"
	Peek     Op = "peek" // looks with MSG_PEEK, and then reads
	SpliceIn Op = "splice in"
)

// Order is an Op with its arguments.
type Order struct {
	Op            Op
	FD, N         int
	Level, Option int // for SetOption, whose value is N
	Flags, Pieces int
	// Addr is IP:PORT, or the name of a Unix socket, which starts with / or @.
	Addr string
	Data []byte
}

// Result is what came of an Order.
type Result struct {
	N     int
	Data  []byte
	Errno syscall.Errno
}

// Method is the RPC that takes an Order and returns a Result.
const Method = "Peer.Do"

// Pipes is a connection made of two pipes.
type Pipes struct {
	io.Reader
	io.WriteCloser
}

// Serve carries out orders, concurrently, until standard input ends.
func Serve() error {
	server := rpc.NewServer()
	if err := server.RegisterName("Peer", handler{}); err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "ready listen=stdin")
	server.ServeConn(Pipes{os.Stdin, os.Stdout})
	return nil
}

type handler struct{}

// Do implements Method. A failed system call is a result, not an error.
func (handler) Do(o Order, r *Result) error {
	var err error
	switch o.Op {
	case Listen, Connect:
		r.N, r.Data, err = open(o)
	case Write, Writev, Sendto, Sendmsg, Sendfile, SpliceOut:
		err = persist(o, unix.POLLOUT, func(polling bool) error {
			n, err := send(o)
			if err != nil {
				return err
			}
			if r.N += n; polling && n < len(o.Data) {
				o.Data = o.Data[n:]
				return unix.EAGAIN
			}
			return nil
		})
	case Read, Readv, Recvfrom, Recvmsg, Peek, SpliceIn:
		data := make([]byte, o.N)
		err = persist(o, unix.POLLIN, func(bool) error {
			n, err := receive(o, data)
			if err == nil {
				r.N, r.Data = n, data[:n]
			}
			return err
		})
	default:
		r.N, err = control(o)
	}
	if errors.As(err, &r.Errno) {
		return nil
	}
	return err
}

// persist calls try until it yields something other than EAGAIN, or once if the socket blocks.
func persist(o Order, events int16, try func(polling bool) error) error {
	flags, err := unix.FcntlInt(uintptr(o.FD), unix.F_GETFL, 0)
	polling := flags&unix.O_NONBLOCK != 0 && o.Flags&unix.MSG_DONTWAIT == 0
	for err == nil {
		if err = try(polling); !polling || !errors.Is(err, unix.EAGAIN) {
			break
		}
		err = poll(o.FD, events)
	}
	return err
}

func poll(fd int, events int16) error {
	for {
		if _, err := unix.Ppoll([]unix.PollFd{{Fd: int32(fd), Events: events}}, nil, nil); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func connect(fd int, addr unix.Sockaddr) error {
	if err := unix.Connect(fd, addr); !errors.Is(err, unix.EINPROGRESS) {
		return err
	}
	return poll(fd, unix.POLLOUT) // If it has failed, the first write says so.
}

func open(o Order) (fd int, bound []byte, err error) {
	family, addr := unix.AF_UNIX, unix.Sockaddr(&unix.SockaddrUnix{Name: o.Addr})
	var ip netip.AddrPort
	if !strings.ContainsAny(o.Addr[:1], "/@") {
		if ip, err = netip.ParseAddrPort(o.Addr); err != nil {
			return 0, nil, err
		}
		family, addr = unix.AF_INET6, &unix.SockaddrInet6{Addr: ip.Addr().As16(), Port: int(ip.Port())}
		if ip.Addr().Is4() {
			family, addr = unix.AF_INET, &unix.SockaddrInet4{Addr: ip.Addr().As4(), Port: int(ip.Port())}
		}
	}
	if fd, err = unix.Socket(family, unix.SOCK_STREAM|o.Flags, 0); err != nil {
		return 0, nil, err
	}
	if o.Op == Connect {
		return fd, nil, connect(fd, addr)
	}
	if err := errors.Join(unix.Bind(fd, addr), unix.Listen(fd, 128)); err != nil {
		return fd, nil, err
	}
	switch addr, err := unix.Getsockname(fd); addr := addr.(type) {
	case *unix.SockaddrInet4:
		return fd, netip.AddrPortFrom(ip.Addr(), uint16(addr.Port)).AppendTo(nil), nil
	case *unix.SockaddrInet6:
		return fd, netip.AddrPortFrom(ip.Addr(), uint16(addr.Port)).AppendTo(nil), nil
	default:
		return fd, []byte(o.Addr), err
	}
}

func control(o Order) (int, error) {
	switch o.Op {
	case Accept:
		fd, _, err := unix.Accept(o.FD)
		return fd, err
	case Close:
		return 0, unix.Close(o.FD)
	case Shutdown:
		return 0, unix.Shutdown(o.FD, o.N)
	case Dup:
		return unix.Dup(o.FD)
	case Replace:
		return o.FD, unix.Dup3(o.N, o.FD, 0)
	case SetOption:
		return 0, unix.SetsockoptInt(o.FD, o.Level, o.Option, o.N)
	case Reset:
		err := unix.SetsockoptLinger(o.FD, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
		return 0, errors.Join(err, unix.Close(o.FD))
	case Waiting:
		n, err := unix.IoctlGetUint32(o.FD, unix.SIOCINQ)
		return int(n), err
	case SegmentsOut:
		info, err := unix.GetsockoptTCPInfo(o.FD, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err != nil {
			return 0, err
		}
		return int(info.Data_segs_out - info.Total_retrans), nil
	case Give:
		return 0, unix.Sendmsg(o.FD, []byte{0}, unix.UnixRights(o.N), nil, 0)
	case Take:
		return take(o.FD)
	}
	return 0, fmt.Errorf("no such operation: %q", o.Op)
}

func take(fd int) (int, error) {
	rights := make([]byte, unix.CmsgSpace(4))
	if _, _, _, _, err := unix.Recvmsg(fd, []byte{0}, rights, 0); err != nil {
		return 0, err
	}
	messages, err := unix.ParseSocketControlMessage(rights)
	if err != nil {
		return 0, err
	}
	fds, err := unix.ParseUnixRights(&messages[0])
	if err != nil {
		return 0, err
	}
	return fds[0], nil
}
