package helpers

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
)

// Node aborts if it cannot make the inspector's thread or event loop. Those take one thread, its stack and a dozen
// descriptors, and the visitor has some threads too. A JVM needs less: two threads and a few
// descriptors. The rest is for what the application takes meanwhile.
const (
	spareDescriptors = 48
	spareThreads     = 24
	spareMemory      = 16 << 20
	// spareAddresses also allows for the thread's arena in malloc.
	spareAddresses = 256 << 20
)

// proveRoom fails if the process is close to a limit.
func (t *target) proveRoom() error {
	limits, errLimits := t.proc.Limits()
	status, errStatus := t.proc.NewStatus()
	descriptors, errCount := t.proc.FileDescriptorsLen()
	if err := errors.Join(errLimits, errStatus, errCount); err != nil {
		return err
	}
	switch threads := threadsOfAll(); {
	case uint64(descriptors)+spareDescriptors > limits.OpenFiles:
		return nearLimit("descriptors", uint64(descriptors), limits.OpenFiles)
	case status.VmSize+spareAddresses > limits.AddressSpace:
		return nearLimit("bytes of address space", status.VmSize, limits.AddressSpace)
	case status.VmData+spareAddresses > limits.DataSize:
		return nearLimit("bytes of data", status.VmData, limits.DataSize)
	case threads+spareThreads > machineThreads():
		return nearLimit("threads on this machine", threads, machineThreads())
	case status.UIDs[0] != 0 && threads+spareThreads > limits.Processes:
		if own := threadsOf(status.UIDs[0]); own+spareThreads > limits.Processes {
			return nearLimit("threads for its user", own, limits.Processes)
		}
	}
	return t.eachCgroup(proveRoomIn)
}

func nearLimit(what string, used, limit uint64) error {
	return postponed(fmt.Sprintf("it is too close to its limit of %s, with %d of %d", what, used, limit))
}

// proveRoomIn looks at a cgroup of either version.
func proveRoomIn(dir string) error {
	if used, limit := readCount(dir, "pids.current"), readCount(dir, "pids.max"); limit != unlimited && used+spareThreads > limit {
		return nearLimit("threads in its cgroup", used, limit)
	}
	for _, names := range [][3]string{
		{"memory.max", "memory.current", ""}, {"memory.limit_in_bytes", "memory.usage_in_bytes", "total_"},
	} {
		limit := readCount(dir, names[0])
		if limit == unlimited {
			continue
		}
		// The page cache gives way.
		used := readCount(dir, names[1])
		stat, _ := os.ReadFile(filepath.Join(dir, "memory.stat")) // Without it, all counts as used.
		for _, cache := range []string{"inactive_file ", "active_file "} {
			var bytes uint64
			_, rest, _ := strings.Cut(string(stat), "\n"+names[2]+cache)
			_, _ = fmt.Sscan(rest, &bytes)
			used -= min(used, bytes)
		}
		if used > limit-min(limit, spareMemory) {
			return nearLimit("bytes of memory", used, limit)
		}
	}
	return nil
}

const unlimited = math.MaxUint64

// readCount returns the number in a file, or unlimited if there is none.
func readCount(dir, name string) uint64 {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return unlimited
	}
	return n
}

func machineThreads() uint64 {
	return min(readCount("/proc/sys/kernel", "threads-max"), readCount("/proc/sys/kernel", "pid_max"))
}

func threadsOfAll() (n uint64) {
	load, _ := os.ReadFile("/proc/loadavg") // Every /proc has it.
	_, rest, _ := strings.Cut(string(load), "/")
	_, _ = fmt.Sscan(rest, &n)
	return n
}

func threadsOf(uid uint64) (n uint64) {
	all, _ := procfs.AllProcs() // The process's own files have just been read there.
	for _, p := range all {
		if status, err := p.NewStatus(); err == nil && status.UIDs[0] == uid {
			stat, _ := p.Stat() // One that has ended has no threads.
			n += uint64(stat.NumThreads)
		}
	}
	return n
}
