package helpers

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// cpuWindow is how long a process's use of the CPU is watched.
const cpuWindow = 500 * time.Millisecond

// cpuLoad is in cores. spare is how much more the process could have.
type cpuLoad struct{ used, spare float64 }

// cpuSample holds counters in seconds.
type cpuSample struct {
	at time.Time
	// idle is of the cores that the process may run on.
	own, idle float64
	// quotas are by the directory of each cgroup that has one.
	quotas map[string]cpuQuota
}

// cpuQuota is a cgroup's limit in cores. Its use is 0 if the hierarchy does not count that.
type cpuQuota struct{ cores, used float64 }

func (t *target) measureCPU(ctx context.Context) (cpuLoad, error) {
	before, errBefore := t.sampleCPU()
	errSleep := sleep(ctx, cpuWindow)
	after, errAfter := t.sampleCPU()
	return after.since(before), errors.Join(errBefore, errSleep, errAfter)
}

func (s cpuSample) since(before cpuSample) cpuLoad {
	seconds := s.at.Sub(before.at).Seconds()
	load := cpuLoad{used: (s.own - before.own) / seconds, spare: (s.idle - before.idle) / seconds}
	for dir, quota := range s.quotas {
		load.spare = min(load.spare, quota.cores-max(load.used, (quota.used-before.quotas[dir].used)/seconds))
	}
	load.spare = max(load.spare, 0)
	return load
}

func (t *target) sampleCPU() (cpuSample, error) {
	var allowed unix.CPUSet
	own, errOwn := t.proc.Stat()
	machine, errMachine := procfs.NewDefaultFS()
	if err := errors.Join(errOwn, errMachine, unix.SchedGetaffinity(t.PID, &allowed)); err != nil {
		return cpuSample{}, err
	}
	all, err := machine.Stat()
	s := cpuSample{at: time.Now(), own: own.CPUTime(), quotas: map[string]cpuQuota{}}
	for core, times := range all.CPU {
		if allowed.IsSet(int(core)) {
			s.idle += times.Idle + times.Iowait
		}
	}
	return s, errors.Join(err, t.eachCgroup(func(dir string) error {
		if quota := readQuota(dir); !math.IsInf(quota.cores, 0) {
			s.quotas[dir] = quota
		}
		return nil
	}))
}

// readQuota looks at a cgroup of either version. A file that is missing, or says "max" or -1, sets no limit.
func readQuota(dir string) cpuQuota {
	scan := func(name, format string, values ...any) {
		text, _ := os.ReadFile(filepath.Join(dir, name))
		_, _ = fmt.Sscanf(string(text), format, values...)
	}
	var quota, period, microseconds, nanoseconds float64
	scan("cpu.max", "%g %g", &quota, &period)
	scan("cpu.stat", "usage_usec %g", &microseconds)
	scan("cpu.cfs_quota_us", "%g", &quota)
	scan("cpu.cfs_period_us", "%g", &period)
	scan("cpuacct.usage", "%g", &nanoseconds)
	if quota <= 0 || period <= 0 {
		return cpuQuota{cores: math.Inf(1)}
	}
	return cpuQuota{quota / period, microseconds/1e6 + nanoseconds/1e9}
}
