package probes

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/cgroup"
)

// missingError is a required feature that is not available.
type missingError struct{ report.Feature }

func (e *missingError) Error() string { return e.Detail + "; " + e.Remedy }

// record notes the result of trying a feature: f.Detail if err is nil, and otherwise err with f.Lost and
// f.Remedy. It returns an error only if the feature is required.
func (t *Tracer) record(f report.Feature, err error) error {
	if f.Available = err == nil; f.Available {
		f.Lost, f.Remedy = "", ""
	} else {
		f.Detail = strings.Join(strings.Fields(err.Error()), " ")
	}
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok {
		t.log.Debug("the verifier refused a program", "feature", f.Name, "log", fmt.Sprintf("%-40v", refusal))
	}
	t.features = append(t.features, f)
	if f.Required && !f.Available {
		return &missingError{f}
	}
	return nil
}

// optional is record for a feature that is not required. It reports whether the feature is available.
func (t *Tracer) optional(f report.Feature, err error) bool {
	_ = t.record(f, err) // Only a required feature gives an error.
	return err == nil
}

func (t *Tracer) checkPrivileges() error {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }

	var missing []string
	if !has(unix.CAP_BPF) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	if !has(unix.CAP_PERFMON) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_PERFMON")
	}
	if err == nil && len(missing) > 0 {
		err = fmt.Errorf("loading BPF programs needs %s", strings.Join(missing, " and "))
	}
	if err == nil && rlimit.RemoveMemlock() != nil {
		var limit unix.Rlimit
		if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) == nil && limit.Cur != unix.RLIM_INFINITY {
			err = errors.New("before Linux 5.11, making room for BPF maps needs CAP_SYS_RESOURCE")
		}
	}
	if err := t.record(report.Feature{
		Name: "privileges", Required: true, Detail: "may load BPF programs",
		Remedy: "run as root, or grant the capabilities that docs/kernels.md lists",
	}, err); err != nil {
		return err
	}

	if !has(unix.CAP_SYS_PTRACE) || !has(unix.CAP_DAC_READ_SEARCH) && !has(unix.CAP_DAC_OVERRIDE) {
		err = errors.New("reading other users' processes needs CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH")
	}
	t.optional(report.Feature{
		Name: "process inspection", Detail: "may read every process's executable and environment",
		Lost:   "service names, parents and headers for the processes of other users",
		Remedy: "run as root, or grant both",
	}, err)
	return nil
}

func (t *Tracer) findFence() (err error) {
	if given := t.options.Fence; given != "" {
		if t.options.Fence, t.settings.Fence, err = cgroup.Resolve(given); err != nil {
			remedy := "mount cgroup v2, or select with --pid, --port or --exe"
			if root, err := CgroupRoot(); err == nil {
				remedy = "name a directory under " + root
			}
			return fmt.Errorf("--cgroup %s: %w; %s", given, err, remedy)
		}
	}
	feature := report.Feature{
		Name:   "cgroup v2",
		Lost:   "--cgroup, header insertion, helpers' headers and the TCP option, so traces join only within this node",
		Remedy: "mount cgroup2, or in a container mount the host's",
	}
	if t.hierarchy, err = t.findHierarchy(); err == nil {
		feature.Detail = "mounted at " + t.hierarchy.Dir
	} else if t.options.Fence != "" {
		return fmt.Errorf("--cgroup %s: %w; %s", t.options.Fence, err, feature.Remedy)
	}
	t.optional(feature, err)
	return nil
}

// haveProbes reports why kprobes or uprobes cannot be made. It asks for one on something that does not exist,
// which is refused for that reason only if all else is in order.
func haveProbes(kind string) error {
	text, err := os.ReadFile("/sys/bus/event_source/devices/" + kind + "/type")
	if err != nil {
		return fmt.Errorf("this kernel was built without %ss", kind)
	}
	attr := unix.PerfEventAttr{Size: unix.PERF_ATTR_SIZE_VER1}
	if _, err := fmt.Sscan(string(text), &attr.Type); err != nil {
		return fmt.Errorf("read the type of %s events: %w", kind, err)
	}
	attr.Ext1 = uint64(uintptr(unsafe.Pointer(unsafe.StringData("underspan_no_such_target\x00"))))
	fd, err := unix.PerfEventOpen(&attr, -1, 0, -1, unix.PERF_FLAG_FD_CLOEXEC)
	if err == nil {
		return unix.Close(fd)
	}
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) {
		return fmt.Errorf("%ss are not permitted: %w", kind, err)
	}
	return nil
}
