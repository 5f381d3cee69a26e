package probes

import (
	"errors"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/rlimit"

	"github.com/underspan/underspan/probes/internal/bpf"
)

func needRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() == 0 {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatal("this test loads BPF programs, so it needs root")
	}
	t.Skip("this test loads BPF programs, so it needs root")
}

// Every program must load on every tested kernel, with room to grow.
func TestVerifierCost(t *testing.T) { verifyAll(t, 0) }

func TestVerifierCostWithLongBaggage(t *testing.T) { verifyAll(t, maxExtraBaggage) }

func verifyAll(t *testing.T, extraBaggage uint32) {
	const budget = 250_000 // A quarter of the kernel's limit.
	needRoot(t)
	if err := rlimit.RemoveMemlock(); err != nil {
		t.Fatal(err)
	}
	cache := btf.NewCache()
	types, err := cache.Kernel()
	if err != nil {
		t.Fatal(err)
	}
	spec, err := bpf.LoadUs()
	if err != nil {
		t.Fatal(err)
	}
	loader, err := bpf.NewLoader(types, cache, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer loader.Close()
	if err := loader.ExtendBaggage(extraBaggage); err != nil {
		t.Fatal(err)
	}
	loader.Stats = true
	loader.Configure(&bpf.UsLoadSettings{
		Fence: 1, PidLevel: 1, RingSize: 4096, FionreadBroken: true, Header: true, Option: true,
		Propagators: 0xff, W3cRank: 2, B3Rank: 4, JaegerRank: 6,
	})

	processed := regexp.MustCompile(`processed (\d+) insns`)
	for _, name := range slices.Sorted(maps.Keys(spec.Programs)) {
		programs, err := loader.Load(name)
		if err != nil && (name == bpf.UsProgUsGoHeader || name == bpf.UsProgUsGoField) && refusesUserWrites() {
			t.Logf("%-18s is refused, as under lockdown", name)
			continue
		}
		if !haveCookies() && (name == bpf.UsProgUsMergedTls || name == bpf.UsProgUsMergedOther) {
			t.Logf("%-18s needs Linux 5.15", name)
			continue
		}
		if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok {
			t.Errorf("%s: %-4v", name, refusal)
			continue
		}
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		match := processed.FindStringSubmatch(programs[name].VerifierLog)
		if match == nil {
			t.Fatalf("%s: no count in %q", name, programs[name].VerifierLog)
		}
		count, _ := strconv.Atoi(match[1])
		t.Logf("%-18s %6d instructions, %7d verified", name, len(spec.Programs[name].Instructions), count)
		if count > budget {
			t.Errorf("%s costs the verifier more than %d instructions", name, budget)
		}
	}
}
