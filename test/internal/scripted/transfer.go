package scripted

import (
	"bytes"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// pipeSize is what a pipe holds without blocking.
const pipeSize = 64 << 10

// cut divides data into n pieces, some of which may be empty.
func cut(data []byte, n int) [][]byte {
	pieces := make([][]byte, n)
	for i := range pieces {
		pieces[i] = data[len(data)*i/n : len(data)*(i+1)/n]
	}
	return pieces
}

// scatter returns copies that do not lie end to end, so that reading past one does not yield the next.
func scatter(pieces [][]byte) [][]byte {
	apart := make([][]byte, len(pieces))
	for i, piece := range pieces {
		apart[i] = append(bytes.Clone(piece), "\r\n\r\n"...)[:len(piece)]
	}
	return apart
}

func send(o Order) (int, error) {
	switch o.Op {
	case Writev:
		return unix.Writev(o.FD, scatter(cut(o.Data, o.Pieces)))
	case Sendto:
		n, _, errno := unix.Syscall6(unix.SYS_SENDTO, uintptr(o.FD), uintptr(unsafe.Pointer(unsafe.SliceData(o.Data))),
			uintptr(len(o.Data)), uintptr(o.Flags), 0, 0)
		if errno != 0 {
			return 0, errno
		}
		return int(n), nil
	case Sendmsg:
		return unix.SendmsgBuffers(o.FD, scatter(cut(o.Data, o.Pieces)), nil, nil, o.Flags)
	case Sendfile:
		file, err := unix.MemfdCreate("body", 0)
		if err != nil {
			return 0, err
		}
		defer unix.Close(file)
		if _, err := unix.Pwrite(file, o.Data, 0); err != nil {
			return 0, err
		}
		return unix.Sendfile(o.FD, file, nil, len(o.Data))
	case SpliceOut:
		return throughPipe(func(r, w *os.File) (int64, error) {
			n, err := w.Write(o.Data[:min(len(o.Data), pipeSize)])
			if err != nil {
				return 0, err
			}
			return unix.Splice(int(r.Fd()), nil, o.FD, nil, n, 0)
		})
	}
	return unix.Write(o.FD, o.Data)
}

func receive(o Order, data []byte) (n int, err error) {
	switch o.Op {
	case Readv, Recvmsg:
		pieces := scatter(cut(data, o.Pieces))
		if o.Op == Readv {
			n, err = unix.Readv(o.FD, pieces)
		} else {
			n, _, _, _, err = unix.RecvmsgBuffers(o.FD, pieces, nil, o.Flags)
		}
		copy(data, bytes.Join(pieces, nil))
		return n, err
	case Recvfrom:
		n, _, err = unix.Recvfrom(o.FD, data, o.Flags)
		return n, err
	case Peek:
		if _, _, err := unix.Recvfrom(o.FD, data, unix.MSG_PEEK); err != nil {
			return 0, err
		}
	case SpliceIn:
		return throughPipe(func(r, w *os.File) (int64, error) {
			n, err := unix.Splice(o.FD, nil, int(w.Fd()), nil, min(len(data), pipeSize), 0)
			if err == nil {
				_, err = io.ReadFull(r, data[:n])
			}
			return n, err
		})
	}
	return unix.Read(o.FD, data)
}

func throughPipe(splice func(r, w *os.File) (int64, error)) (int, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer r.Close()
	defer w.Close()
	n, err := splice(r, w)
	return int(n), err
}
