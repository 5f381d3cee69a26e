package helpers

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sys/unix"
)

// A JVM that has been attached to once has a resident (Resident.java), which keeps two files open. It outlives agents,
// so their layouts cannot change.
//
// The lifeline belongs to the agent's user. It holds lifelineMagic, then the latest order: a random number (8 bytes), the
// flags, the jar's CRC-32 and its length (4 each, all big-endian), and the jar. Each agent locks a byte of its own for as
// long as it wants the helper, and the first while it gives an order.
//
// The report is a line: 1, the number of the last order, the CRC-32 of the helper's jar or 0, a state and perhaps a cause.
const (
	lifelineMagic = "underspan jvm 1\n"
	orderSize     = 20
	reportPrefix  = ".underspan-report-"
	reportSize    = 512
)

// The flags of an order.
const (
	// mayPatch lets the helper change classes that are loaded, which costs the JVM compiled code.
	mayPatch = 1 << iota
	// starting says that the application has not begun.
	starting
)

// The states in a report. There are also "asleep" and "failed".
const (
	working = "working"
	// unpatched needs an order with mayPatch.
	unpatched = "unpatched"
	later     = "later"
)

type report struct {
	order        int64
	version      uint32
	state, cause string
}

// parseReport returns the zero value for what is not one.
func parseReport(data []byte) report {
	text, _, _ := strings.Cut(string(data), "\x00")
	words := append(strings.SplitN(text, " ", 5), "")
	if len(words) < 5 || words[0] != "1" {
		return report{}
	}
	order, errOrder := strconv.ParseInt(words[1], 10, 64)
	version, errVersion := strconv.ParseUint(words[2], 10, 32)
	if errOrder != nil || errVersion != nil {
		return report{}
	}
	cause := strings.Join(strings.FieldsFunc(strings.ToValidUTF8(words[4], " "), func(r rune) bool { return !unicode.IsPrint(r) }), " ")
	return report{order, uint32(version), words[3], cause}
}

// err says why the helper is not at work, or is nil.
func (r report) err() error {
	switch r.state {
	case working:
		return nil
	case later:
		return postponed(r.cause)
	case "failed":
		return fmt.Errorf("its helper has turned itself off: %s", r.cause)
	default:
		return errors.New("its helper is not at work")
	}
}

// writeOrder returns the order's number. The resident reads the jar only once it has seen that.
func writeOrder(lifeline io.WriterAt, helper []byte, flags uint32) (int64, error) {
	number := 1 + rand.Int64N(1<<62)
	head := binary.BigEndian.AppendUint64([]byte(lifelineMagic), uint64(number))
	for _, word := range []uint32{flags, crc32.ChecksumIEEE(helper), uint32(len(helper))} {
		head = binary.BigEndian.AppendUint32(head, word)
	}
	_, err := lifeline.WriteAt(helper, int64(len(lifelineMagic)+orderSize))
	if err == nil {
		_, err = lifeline.WriteAt(head, 0)
	}
	return number, err
}

// resident is the agent's end of those two files. Closing it lets the helper fall asleep.
type resident struct{ lifeline, report *os.File }

// findResident returns nil if the process has none.
func (t *target) findResident() *resident {
	var r resident
	for name, link := range t.openFiles() {
		switch base := path.Base(strings.TrimSuffix(link, " (deleted)")); {
		case base == jvmLifeline && r.lifeline == nil:
			r.lifeline = t.openLifeline(name)
		case strings.HasPrefix(base, reportPrefix) && r.report == nil:
			r.report, _ = t.openRegular(name)
		}
	}
	if r.lifeline == nil || r.report == nil {
		r.Close()
		return nil
	}
	return &r
}

// openFiles returns what each of the process's descriptors leads to, by its name in /proc.
func (t *target) openFiles() map[string]string {
	entries, _ := os.ReadDir(t.procPath("fd")) // A process that has ended has none.
	links := make(map[string]string, len(entries))
	for _, entry := range entries {
		links["fd/"+entry.Name()], _ = os.Readlink(t.procPath("fd/" + entry.Name())) // It may just have been closed.
	}
	return links
}

// openRegular opens a file of the process's for reading, and returns its owner. It returns nil for a device or a pipe,
// which opening might disturb.
func (t *target) openRegular(name string) (f *os.File, owner int) {
	place, err := os.OpenFile(t.procPath(name), unix.O_PATH, 0)
	if err != nil {
		return nil, 0
	}
	defer place.Close()
	var stat unix.Stat_t
	if unix.Fstat(int(place.Fd()), &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG {
		f, _ = os.OpenFile(pathOf(place), unix.O_NONBLOCK, 0)
	}
	return f, int(stat.Uid)
}

// openLifeline returns nil unless an agent or the helper has made the file, since the process may hold any other under that name.
func (t *target) openLifeline(name string) *os.File {
	f, owner := t.openRegular(name)
	if f == nil {
		return nil
	}
	defer f.Close()
	if magic, _ := io.ReadAll(io.LimitReader(f, int64(len(lifelineMagic)))); owner != os.Geteuid() && !t.runsAs(owner) || string(magic) != lifelineMagic {
		return nil
	}
	writable, _ := os.OpenFile(pathOf(f), os.O_RDWR|unix.O_NONBLOCK, 0)
	return writable
}

func (r *resident) read() report {
	data := make([]byte, reportSize)
	n, _ := r.report.ReadAt(data, 0) // What is missing makes it no report.
	return parseReport(data[:n])
}

func (r *resident) lock(kind int16, at int64) error {
	err := unix.FcntlFlock(r.lifeline.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: at, Len: 1})
	if errors.Is(err, unix.EAGAIN) {
		return notYet("another agent is busy with its helper")
	}
	return err
}

// order has the resident put a helper to work, and returns its answer.
func (r *resident) order(ctx context.Context, t *target, helper []byte, flags uint32) (answer report, err error) {
	for _, at := range []int64{1 + rand.Int64N(1<<62), 0} {
		if err := t.await(ctx, patience, func() error { return r.lock(unix.F_WRLCK, at) }); err != nil {
			return answer, err
		}
	}
	defer func() { err = errors.Join(err, r.lock(unix.F_UNLCK, 0)) }()
	number, err := writeOrder(r.lifeline, helper, flags)
	if err != nil {
		return answer, fmt.Errorf("write to its /tmp: %w", err)
	}
	err = t.await(ctx, patience, func() error {
		if answer = r.read(); answer.order != number {
			return notYet("its helper does not answer")
		}
		return nil
	})
	return answer, err
}

// Err says why the helper is no longer at work, or is nil.
func (r *resident) Err() error { return r.read().err() }

func (r *resident) Close() error { return errors.Join(r.lifeline.Close(), r.report.Close()) }
