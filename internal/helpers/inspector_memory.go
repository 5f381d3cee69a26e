package helpers

import (
	"encoding/binary"
	"errors"
	"io"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// Options do not tell where an inspector would listen: they may come from a file, be overwritten by a title, or be
// changed by the application. So that is read from Node's own objects. No symbol leads to them, and their layouts
// differ a little between versions, so they are known by their shape, and anything else is refused.
const (
	// Of libuv's uv_async_t and uv_loop_t, whose layouts are fixed.
	handleLoop, handleType, asyncPending, asyncSize = 8, 16, 120, 128
	uvAsync                                         = 1
	loopEpoll                                       = 64

	// Of node::inspector::Agent: its InspectorIo, which exists while it listens, and where its DebugOptions may lie.
	agentIO, agentOptions, agentSize = 24, 72, 320
	// From the string of --inspect-publish-uid in those: whether it says http, the host, and the shared_ptr that follows.
	publishesHTTP, optionsHost, sharedAddress = 33, 40, 80
	ioSize                                    = 320

	// Of libstdc++'s std::string.
	stringSize, inlineLength = 32, 15
	maxString                = 255

	// maxStatics bounds what is read of each mapping of static variables.
	maxStatics = 8 << 20
)

var (
	publishUID  = regexp.MustCompile(`^((stderr|http),?)*$`)
	sessionID   = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)
	nodeVersion = regexp.MustCompile(`^(\d+)\.\d+\.\d+`)
	v8Version   = regexp.MustCompile(`^(\d+\.){3}\d+-node\.\d+$`)

	errUnknownInspector = errors.New("the settings of its inspector cannot be read, as this build of Node is of an unknown kind")
)

// region is a copy of a part of a process's memory. What lies beyond it reads as zeros.
type region struct {
	memory io.ReaderAt
	start  uint64
	data   []byte
}

func readRegion(memory io.ReaderAt, start uint64, size int) region {
	data := make([]byte, size)
	n, _ := memory.ReadAt(data, int64(start)) // What is not mapped is left out.
	return region{memory, start, data[:max(n, 0)]}
}

func (r region) word(at int) uint64 {
	var word [8]byte
	copy(word[:], r.data[min(at, len(r.data)):])
	return binary.LittleEndian.Uint64(word[:])
}

func (r region) int(at int) int { return int(int32(r.word(at))) }

// follow reads what a pointer points to.
func (r region) follow(at, size int) region { return readRegion(r.memory, r.word(at), size) }

func (r region) isInline(at int) bool { return r.word(at) == r.start+uint64(at)+16 }

// text returns the std::string at an offset, if one lies there.
func (r region) text(at int) (string, bool) {
	length, capacity := r.word(at+8), r.word(at+16)
	if r.isInline(at) {
		capacity = inlineLength
	}
	if length > min(capacity, maxString) || capacity < inlineLength {
		return "", false
	}
	text, ended := strings.CutSuffix(string(r.follow(at, int(length)+1).data), "\x00")
	return text, ended && len(text) == int(length)
}

// inspector says where in a process's memory its inspector is. None of that moves.
type inspector struct {
	// Wakeup is the uv_async_t by which SIGUSR1 reaches the event loop, and Address the host and the port.
	Wakeup, Agent, Address uint64
	// Epoll is the descriptor of the main thread's event loop.
	Epoll int
	// Hidden is set if it does not tell its URL.
	Hidden bool
}

// inspectorState is how an inspector is at one moment.
type inspectorState struct {
	host string
	// port is 0 if Node is to choose one.
	port uint16
	// id is the path of its session. It is another each time that it opens.
	id string
	// pending is set while the event loop has yet to act on a SIGUSR1.
	open, pending bool
}

// isNodesFile reports whether a mapping is of Node itself: the executable, or the library that some builds have.
func isNodesFile(name, exe string) bool {
	return strings.TrimSuffix(name, " (deleted)") == strings.TrimSuffix(exe, " (deleted)") || strings.HasPrefix(path.Base(name), "libnode.so")
}

// readStatics returns Node's static variables: what is writable of its files, and the zeroed mapping behind that.
func readStatics(memory io.ReaderAt, mappings []*procfs.ProcMap, exe string) (statics []region) {
	var end uintptr
	for _, m := range mappings {
		own := m.Perms.Write && isNodesFile(m.Pathname, exe)
		if own || m.Perms.Write && m.StartAddr == end && m.Inode == 0 {
			statics = append(statics, readRegion(memory, uint64(m.StartAddr), int(min(m.EndAddr-m.StartAddr, maxStatics))))
		}
		if own {
			end = m.EndAddr
		}
	}
	return statics
}

// majorVersion looks for process.versions, which begins with Node's and V8's. It returns 0 if that is not found.
func majorVersion(statics []region) int {
	for _, r := range statics {
		for at := 0; at < len(r.data); at += 8 {
			if !r.isInline(at) {
				continue
			}
			node, _ := r.text(at)
			v8, _ := r.text(at + stringSize)
			if match := nodeVersion.FindStringSubmatch(node); match != nil && v8Version.MatchString(v8) {
				major, _ := strconv.Atoi(match[1]) // It is digits.
				return major
			}
		}
	}
	return 0
}

// findInspector looks for the one uv_async_t that belongs to an Agent.
func findInspector(statics []region) (inspector, error) {
	for _, r := range statics {
		for at := 0; at+asyncSize <= len(r.data); at += 8 {
			if r.int(at+handleType) != uvAsync || r.word(at) == 0 || r.word(at+handleLoop) == 0 {
				continue
			}
			if i, ok := asAgent(r.follow(at, agentSize)); ok {
				i.Wakeup, i.Epoll = r.start+uint64(at), r.follow(at+handleLoop, loopEpoll+4).int(loopEpoll)
				return i, nil
			}
		}
	}
	return inspector{}, errUnknownInspector
}

func asAgent(agent region) (inspector, bool) {
	for at := agentOptions; at+sharedAddress+16 <= len(agent.data); at += 8 {
		// make_shared puts an object behind its counts.
		if agent.word(at+sharedAddress) != agent.word(at+sharedAddress+8)+16 {
			continue
		}
		uid, isText := agent.text(at)
		if _, hasHost := agent.text(at + optionsHost); !isText || !hasHost || !publishUID.MatchString(uid) {
			continue
		}
		// The address lies behind a mutex, which is longer on arm64 with glibc.
		shared := agent.follow(at+sharedAddress, 48+stringSize)
		for _, behind := range []int{40, 48} {
			if _, ok := shared.text(behind); ok {
				return inspector{Agent: agent.start, Address: shared.start + uint64(behind), Hidden: agent.data[at+publishesHTTP] == 0}, true
			}
		}
	}
	return inspector{}, false
}

// state fails once the process has ended.
func (i inspector) state(memory io.ReaderAt) (s inspectorState, err error) {
	// A signal is pending before the inspector is open, and the port is set before that too.
	s.pending = readRegion(memory, i.Wakeup, asyncSize).int(asyncPending) != 0
	agent := readRegion(memory, i.Agent, agentIO+8)
	address := readRegion(memory, i.Address, stringSize+4)
	var ok bool
	if s.host, ok = address.text(0); !ok {
		return s, postponed("its inspector can no longer be read")
	}
	s.port, s.open = uint16(address.int(stringSize)), agent.word(agentIO) != 0
	server := agent.follow(agentIO, ioSize)
	for at := 0; at < len(server.data); at += 8 {
		if id, ok := server.text(at); ok && sessionID.MatchString(id) {
			s.id = id
		}
	}
	return s, nil
}
