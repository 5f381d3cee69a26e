package content

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path"
	"runtime"
	"strings"

	"github.com/prometheus/procfs"
)

// CheckMapped fails if a process has rewritten the code at one of these offsets of f, as a hooking library does. The
// kernel takes a probed instruction from the file, so the probe would land inside the hook's jump. What cannot be
// read passes: the process may have yet to map the file, or have ended.
func CheckMapped(pid uint32, f File, offsets []uint64) error {
	name, _ := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", f.Fd())) // Without it no mapping fits.
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", pid))
	if err != nil {
		return nil //nolint:nilerr // See above.
	}
	defer memory.Close()
	var mappings []*procfs.ProcMap
	if proc, err := procfs.NewProc(int(pid)); err == nil {
		mappings, _ = proc.ProcMaps()
	}
	for _, m := range mappings {
		// On btrfs and overlayfs, stat gives another device than maps does.
		if !m.Perms.Execute || m.Inode != f.Number || path.Base(m.Pathname) != path.Base(name) {
			continue
		}
		for _, offset := range offsets {
			into, size := offset-uint64(m.Offset), uint64(m.EndAddr-m.StartAddr)
			if into >= size {
				continue
			}
			var stored, mapped [8]byte
			n, _ := f.ReadAt(stored[:], int64(offset))
			n, _ = memory.ReadAt(mapped[:min(uint64(n), size-into)], int64(uint64(m.StartAddr)+into))
			if !sameButForBreakpoints(stored[:n], mapped[:n], runtime.GOARCH) {
				return fmt.Errorf("it has rewritten its code at offset %#x of %s", offset, path.Base(name))
			}
		}
	}
	return nil
}

// sameButForBreakpoints overlooks other uprobes, and the breakpoints of a debugger.
func sameButForBreakpoints(stored, mapped []byte, arch string) bool {
	const int3, brk, brkMask = 0xcc, 0xd4200000, 0xffe0001f
	if arch == "arm64" {
		for i := 0; i+4 <= len(stored); i += 4 {
			if !bytes.Equal(stored[i:i+4], mapped[i:i+4]) && binary.LittleEndian.Uint32(mapped[i:])&brkMask != brk {
				return false
			}
		}
		return true
	}
	// From Linux 6.18, a uprobe on a NOP of five bytes becomes a call.
	const call, nop = 0xe8, "\x0f\x1f\x44\x00\x00"
	for i := 0; i < len(stored); i++ {
		switch {
		case stored[i] == mapped[i] || mapped[i] == int3:
		case mapped[i] == call && strings.HasPrefix(nop, string(stored[i:min(i+len(nop), len(stored))])):
			i += len(nop) - 1
		default:
			return false
		}
	}
	return true
}
