package helpers

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/must"
)

// hotSpot is the memory of a JVM, as far as its flags go.
type hotSpot struct {
	memory []byte
	values map[string]uint64
}

func (h *hotSpot) words(words ...uint64) uint64 {
	at := uint64(len(h.memory))
	for _, word := range words {
		h.memory = binary.LittleEndian.AppendUint64(h.memory, word)
	}
	return at
}

func (h *hotSpot) text(text string) uint64 {
	h.memory = append(append(h.memory, text...), 0)
	return uint64(len(h.memory) - len(text) - 1)
}

// newHotSpot has a flag take some words, with its name and its value at two of those.
func newHotSpot(kind string, words, nameAt, valueAt uint64, flags map[string]uint64) *hotSpot {
	h := &hotSpot{memory: make([]byte, maxName)}
	var table []uint64
	for name, value := range flags {
		row := make([]uint64, words)
		row[nameAt], row[valueAt] = h.text(name), h.words(value)
		table = append(table, row...)
	}
	kindAt, other := h.text(kind), h.text("Klass")
	h.values = map[string]uint64{
		vmTypes + "s": h.words(other, 8, kindAt, 8*words, 0, 0), vmTypes + "EntryArrayStride": 16, vmTypes + "EntrySizeOffset": 8,
		vmStructs + "s": h.words(
			kindAt, h.text("_name"), 8*nameAt, 0, kindAt, h.text("_addr"), 8*valueAt, 0, other, h.text("_name"), 200, 0,
			kindAt, h.text("flags"), 0, h.words(h.words(table...)), kindAt, h.text("numFlags"), 0, h.words(uint64(len(flags))), 0, 0, 0, 0),
		vmStructs + "EntryArrayStride": 32, vmStructs + "EntryFieldNameOffset": 8,
		vmStructs + "EntryOffsetOffset": 16, vmStructs + "EntryAddressOffset": 24,
	}
	return h
}

func TestFlagsAreReadInAnyLayout(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 200 {
		// What lies behind a boolean is another's.
		boolean := func(set bool) uint64 { return random.Uint64()<<8 | map[bool]uint64{true: 1}[set] }
		want := jvmFlags{attachDisabled: i&1 != 0, maxMetaspace: random.Uint64(), classSpace: unlimited}
		flags := map[string]uint64{"DisableAttachMechanism": boolean(want.attachDisabled), "MaxMetaspaceSize": want.maxMetaspace, "Other": 1}
		kind := "Flag"
		if i&2 != 0 {
			kind, want.agentsDisabled, want.classSpace = "JVMFlag", i&4 != 0, random.Uint64()
			flags["EnableDynamicAgentLoading"], flags["CompressedClassSpaceSize"] = boolean(!want.agentsDisabled), want.classSpace
		}
		at := random.Perm(2 + random.IntN(5))
		h := newHotSpot(kind, uint64(len(at)), uint64(at[0]), uint64(at[1]), flags)
		if got, err := flagsOf(bytes.NewReader(h.memory), h.values); got != want || err != nil {
			t.Fatalf("got %+v and %v, want %+v", got, err, want)
		}
	}
}

func FuzzJVMFlags(f *testing.F) {
	h := newHotSpot("JVMFlag", 3, 1, 0, map[string]uint64{"DisableAttachMechanism": 0})
	f.Add(h.memory, uint8(0), h.values[vmSymbols[0]])
	f.Add(h.memory, uint8(3), uint64(math.MaxUint64))
	f.Add([]byte{}, uint8(1), uint64(0))
	f.Fuzz(func(t *testing.T, memory []byte, symbol uint8, value uint64) {
		values := newHotSpot("JVMFlag", 3, 1, 0, map[string]uint64{"DisableAttachMechanism": 0}).values
		values[vmSymbols[int(symbol)%len(vmSymbols)]] = value
		if _, err := flagsOf(bytes.NewReader(memory), values); err == nil && !bytes.Contains(memory, []byte("DisableAttachMechanism")) {
			t.Error("a JVM without that flag is taken for known")
		}
	})
}

const (
	metaspaceOf8 = " Metaspace       used 2725K, capacity 4486K, committed 4864K, reserved 1056768K\n" +
		"  class space    used 281K, capacity 386K, committed 512K, reserved 1048576K\n"
	metaspaceOf25 = "Metaspace        used 85K, committed 4864K, reserved 98304K\n class space     used 5K, committed 512K, reserved 32768K\n"
)

func TestAJVMNeedsSpareMetaspace(t *testing.T) {
	for _, account := range []string{metaspaceOf8, metaspaceOf25} {
		for flags, want := range map[jvmFlags]string{
			{maxMetaspace: 4864<<10 + spareMetaspace, classSpace: unlimited}:     "",
			{maxMetaspace: 4864<<10 + spareMetaspace - 1, classSpace: unlimited}: "metaspace, with 4980736 of",
			{maxMetaspace: unlimited, classSpace: 2 << 20}:                       "class space, with 524288 of",
		} {
			known, err := flags.roomIn(account)
			if !known || (err == nil) != (want == "") || err != nil && (!errors.Is(err, ErrPostponed) || !strings.Contains(err.Error(), want)) {
				t.Errorf("%+v gives %v and %v, want %q", flags, known, err, want)
			}
		}
	}
	if known, _ := (jvmFlags{}).roomIn("garbage-first heap   total reserved 6172672K, committed 387072K, used 1024K"); known {
		t.Error("the heap is taken for the metaspace")
	}
}

func TestSpareCPUIsTheLeastOfMachineAndQuotas(t *testing.T) {
	before := cpuSample{at: time.Unix(0, 0), own: 100, idle: 100, quotas: map[string]cpuQuota{"pod": {used: 100}}}
	for _, c := range []struct {
		own, idle float64
		quota     cpuQuota
		spare     float64
		may       bool
	}{
		{1, 3, cpuQuota{cores: 64}, 3, true},
		{1, 2, cpuQuota{cores: 64}, 2, false},
		{1, 60, cpuQuota{cores: 2}, 1, false},
		{0.25, 60, cpuQuota{cores: 2, used: 101.5}, 0.5, false},
		{0.03125, 0, cpuQuota{cores: 0.01}, 0, true},
	} {
		after := cpuSample{at: time.Unix(1, 0), own: 100 + c.own, idle: 100 + c.idle, quotas: map[string]cpuQuota{"pod": c.quota}}
		if load := after.since(before); load != (cpuLoad{c.own, c.spare}) || (load.proveHeadroom() == nil) != c.may {
			t.Errorf("%+v gives %+v, and %v", c, load, load.proveHeadroom())
		}
	}
}

func TestQuotasOfEitherCgroupVersionAreRead(t *testing.T) {
	none := cpuQuota{cores: math.Inf(1)}
	for _, c := range []struct {
		files map[string]string
		want  cpuQuota
	}{
		{map[string]string{"cpu.max": "50000 100000\n", "cpu.stat": "usage_usec 2000000\nuser_usec 1\n"}, cpuQuota{0.5, 2}},
		{map[string]string{"cpu.max": "max 100000\n"}, none},
		{map[string]string{"cpu.cfs_quota_us": "200000\n", "cpu.cfs_period_us": "100000\n", "cpuacct.usage": "3000000000\n", "cpu.stat": "nr_periods 7\n"}, cpuQuota{2, 3}},
		{map[string]string{"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}, none},
		{nil, none},
	} {
		dir := t.TempDir()
		for name, text := range c.files {
			must.Succeed(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		}
		if got := readQuota(dir); got != c.want {
			t.Errorf("%q give %+v, want %+v", c.files, got, c.want)
		}
	}
}
