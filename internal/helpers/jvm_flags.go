package helpers

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/elffile"
)

// Options do not tell a JVM's flags: they may come from a file that is gone, or be built in. So those are read from its
// memory, through the tables in which HotSpot describes itself to debuggers.
const (
	vmStructs, vmTypes = "gHotSpotVMStruct", "gHotSpotVMType"

	// maxRows bounds each table, and maxRowSize one of its rows.
	maxRows, maxRowSize = 8192, 256
	maxName             = 64
)

// vmSymbols are the variables that lead to those tables, and give their layouts.
var vmSymbols = []string{
	vmStructs + "s", vmStructs + "EntryArrayStride", vmStructs + "EntryTypeNameOffset", vmStructs + "EntryFieldNameOffset",
	vmStructs + "EntryOffsetOffset", vmStructs + "EntryAddressOffset",
	vmTypes + "s", vmTypes + "EntryArrayStride", vmTypes + "EntryTypeNameOffset", vmTypes + "EntrySizeOffset",
}

var errUnknownJVM = errors.New("its flags cannot be read, as this JVM is of an unknown kind")

// jvmFlags are those that bear on attaching. A size that this JVM has no flag for is unlimited.
type jvmFlags struct {
	attachDisabled, agentsDisabled bool
	maxMetaspace, classSpace       uint64
}

func (t *target) readJVMFlags() (jvmFlags, error) {
	memory, err := os.Open(t.procPath("mem"))
	if err != nil {
		return jvmFlags{}, fmt.Errorf("read its flags, which needs CAP_SYS_PTRACE: %w", err)
	}
	defer memory.Close()
	symbols, err := t.jvmSymbols()
	if err != nil {
		return jvmFlags{}, err
	}
	values := map[string]uint64{}
	for name, address := range symbols {
		values[name] = readRegion(memory, address, 8).word(0)
	}
	return flagsOf(memory, values)
}

// jvmSymbols returns where vmSymbols lie in the process.
func (t *target) jvmSymbols() (map[string]uint64, error) {
	mappings, err := t.proc.ProcMaps()
	i := slices.IndexFunc(mappings, func(m *procfs.ProcMap) bool { return m.Offset == 0 && strings.Contains(m.Pathname, "/libjvm.so") })
	switch {
	case err != nil:
		return nil, err
	case i < 0:
		return nil, errUnknownJVM
	case strings.HasSuffix(mappings[i].Pathname, " (deleted)"):
		return nil, errors.New("its JDK has been replaced since it started, and the new one's libraries may not fit it")
	}
	library, err := t.open(mappings[i].Pathname, unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer library.Close()
	file, err := elffile.Open(library)
	if err != nil {
		return nil, fmt.Errorf("read its libjvm.so: %w", err)
	}
	found, err := file.Exported(vmSymbols...)
	if err != nil || len(found) != len(vmSymbols) || len(file.Loads) == 0 {
		return nil, errUnknownJVM
	}
	addresses := map[string]uint64{}
	for name, symbol := range found {
		addresses[name] = uint64(mappings[i].StartAddr) - file.Loads[0].Vaddr + symbol.Addr
	}
	return addresses, nil
}

// name returns the C string that a pointer points to.
func (r region) name(at uint64) string {
	text, _, _ := bytes.Cut(r.follow(int(at%maxRowSize), maxName).data, []byte{0})
	return string(text)
}

// eachFlagRow visits the rows of one of the two tables that are about the type of a flag. That is Flag in Java 8.
func eachFlagRow(memory io.ReaderAt, values map[string]uint64, table string, visit func(region)) {
	stride := min(values[table+"EntryArrayStride"], maxRowSize)
	for i := range uint64(maxRows) {
		row := readRegion(memory, values[table+"s"]+i*stride, int(stride))
		switch row.name(values[table+"EntryTypeNameOffset"]) {
		case "":
			return
		case "JVMFlag", "Flag":
			visit(row)
		}
	}
}

// flagsOf takes the values of vmSymbols.
func flagsOf(memory io.ReaderAt, values map[string]uint64) (jvmFlags, error) {
	column := func(row region, name string) uint64 { return row.word(int(values[name] % maxRowSize)) }
	var size, first, count, nameAt, valueAt uint64
	eachFlagRow(memory, values, vmTypes, func(row region) { size = column(row, vmTypes+"EntrySizeOffset") })
	eachFlagRow(memory, values, vmStructs, func(row region) {
		offset, static := column(row, vmStructs+"EntryOffsetOffset"), readRegion(memory, column(row, vmStructs+"EntryAddressOffset"), 8)
		switch row.name(values[vmStructs+"EntryFieldNameOffset"]) {
		case "flags":
			first = static.word(0)
		case "numFlags":
			count = static.word(0)
		case "_name":
			nameAt = offset
		case "_addr":
			valueAt = offset
		}
	})

	flags, err := jvmFlags{maxMetaspace: unlimited, classSpace: unlimited}, errUnknownJVM
	for i := uint64(0); i < min(count, maxRows) && max(nameAt, valueAt) < size && size <= maxRowSize; i++ {
		flag := readRegion(memory, first+i*size, int(size))
		value := func(size int) uint64 { return flag.follow(int(valueAt), size).word(0) }
		switch flag.name(nameAt) {
		case "DisableAttachMechanism":
			flags.attachDisabled, err = value(1) != 0, nil
		case "EnableDynamicAgentLoading":
			flags.agentsDisabled = value(1) == 0
		case "MaxMetaspaceSize":
			flags.maxMetaspace = value(8)
		case "CompressedClassSpaceSize":
			flags.classSpace = value(8)
		}
	}
	return flags, err
}
