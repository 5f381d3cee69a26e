package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// uprobePrograms are those of the agent that a trap leads to.
var uprobePrograms = regexp.MustCompile(`^us_(go|grpc|http2|xnet|tls|python|uvloop)_|^us_merged_tls$`)

// cpuTime is the user and system time of all that has run in a cgroup.
func cpuTime(cgroup string) (time.Duration, error) {
	stat, err := os.ReadFile(filepath.Join(cgroup, "cpu.stat"))
	var micros int64
	if err == nil {
		_, err = fmt.Sscanf(string(stat), "usage_usec %d", &micros)
	}
	return time.Duration(micros) * time.Microsecond, err
}

func peakRSS(pid int) (uint64, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return 0, err
	}
	status, err := process.NewStatus()
	return status.VmHWM, err
}

// bpfObjects returns the bytes that the kernel charges for each map or program that a process holds, by its ID.
func bpfObjects(pid int, idKey string) map[uint32]uint64 {
	objects := map[uint32]uint64{}
	paths, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid)) // The pattern is well formed.
	for _, path := range paths {
		info, _ := os.ReadFile(path) // A descriptor may have been closed since.
		number := func(key string) (n uint64) {
			if m := regexp.MustCompile(`(?m)^` + key + `:\s*(\d+)`).FindSubmatch(info); m != nil {
				n, _ = strconv.ParseUint(string(m[1]), 10, 64) // They are digits.
			}
			return n
		}
		if id := uint32(number(idKey)); id != 0 {
			objects[id] = max(objects[id], number("memlock"))
		}
	}
	return objects
}

func mapMemory(pid int) (total uint64) {
	for _, size := range bpfObjects(pid, "map_id") {
		total += size
	}
	return total
}

// profile returns what each program of a process has done while work ran. The kernel counts only meanwhile, as that
// slows the programs.
func profile(pid int, work func() error) (map[string]ebpf.ProgramStats, error) {
	counting, err := ebpf.EnableStats(unix.BPF_STATS_RUN_TIME)
	if err != nil {
		return nil, fmt.Errorf("switch on BPF statistics: %w", err)
	}
	if err := errors.Join(work(), counting.Close()); err != nil {
		return nil, err
	}
	byName := map[string]ebpf.ProgramStats{}
	for id := range bpfObjects(pid, "prog_id") {
		program, err := ebpf.NewProgramFromID(ebpf.ProgramID(id))
		if err != nil {
			return nil, err
		}
		info, infoErr := program.Info()
		stats, statsErr := program.Stats()
		if err := errors.Join(infoErr, statsErr, program.Close()); err != nil {
			return nil, err
		}
		sum := byName[info.Name]
		byName[info.Name] = ebpf.ProgramStats{Runtime: sum.Runtime + stats.Runtime, RunCount: sum.RunCount + stats.RunCount}
	}
	return byName, nil
}
