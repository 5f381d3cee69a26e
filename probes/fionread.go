package probes

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// testFIONREAD returns nil only if a socket in a sockhash is seen to report its unread bytes. On some kernels
// it reports none, which stalls programs that size their reads that way, and no version number says which.
func testFIONREAD() error {
	const sent = 5
	unread, err := unreadInSockhash(sent)
	if err != nil {
		return fmt.Errorf("the self-test on a loopback connection could not run: %w", err)
	}
	if unread != sent {
		return fmt.Errorf("on a socket in the sockhash for header insertion, ioctl(FIONREAD) gives %d of %d bytes", unread, sent)
	}
	return nil
}

func unreadInSockhash(bytes int) (int, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "us_self_test", Type: ebpf.SockHash, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return 0, err
	}
	defer sockets.Close()

	fd, err := connectToSelf()
	if err != nil {
		return 0, err
	}
	defer unix.Close(fd)
	if err = sockets.Put(uint32(0), uint32(fd)); err == nil {
		_, err = unix.Write(fd, make([]byte, bytes))
	}
	if err == nil {
		err = awaitReadable(fd)
	}
	if err != nil {
		return 0, err
	}
	return unix.IoctlGetInt(fd, unix.TIOCINQ)
}

// connectToSelf returns a socket that is both ends of a connection, so that no one else can connect to it.
func connectToSelf() (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	var self unix.Sockaddr
	if err = unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}); err == nil {
		self, err = unix.Getsockname(fd)
	}
	if err == nil {
		err = unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 2})
	}
	if err == nil {
		err = unix.Connect(fd, self)
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func awaitReadable(fd int) error {
	for {
		ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 2000)
		if err == nil && ready == 0 {
			return errors.New("the bytes did not arrive")
		}
		if !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
