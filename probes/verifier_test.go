package probes

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/rlimit"

	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/probes/internal/bpf"
)

func newLoader(t *testing.T) *bpf.Loader {
	t.Helper()
	testenv.NeedRoot(t)
	if err := rlimit.RemoveMemlock(); err != nil {
		t.Fatal(err)
	}
	cache := btf.NewCache()
	types, err := cache.Kernel()
	if err != nil {
		t.Fatal(err)
	}
	loader, err := bpf.NewLoader(types, cache, nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { loader.Close() })
	return loader
}

func TestLoadingAProgramAgain(t *testing.T) {
	const name, other = bpf.UsProgUsCheckSignal, bpf.UsProgUsCalibrate
	loader := newLoader(t)
	first, err := loader.Load(name, name)
	if err != nil || first[name] == nil {
		t.Fatalf("named twice in one call, it gave %v, %v", first, err)
	}
	if again, err := loader.Load(other, name); err != nil || again[name] != first[name] || again[other] == nil {
		t.Errorf("beside another, it gave %v, %v; want %v", again, err, first)
	}
	refuses := func(when, name string) {
		t.Helper()
		if _, err := loader.Load(name); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("%s, loading %s gave the error %v", when, name, err)
		}
	}
	loader.Drop(other)
	refuses("once it is dropped", other)
	refuses("with no such program", "us_nothing")

	loader.Done()
	if again, err := loader.Load(name); err != nil || again[name] != first[name] {
		t.Errorf("after Done, it gave %v, %v; want %v", again, err, first)
	}
	refuses("after Done", bpf.UsProgUsControl)
	if _, err := loader.Map(bpf.UsMapUsRules); err == nil {
		t.Error("after Done, a new map gave no error")
	}
}

// Every program must load on every tested kernel, with room to grow.
func TestVerifierCost(t *testing.T) { verifyAll(t, 0) }

func TestVerifierCostWithLongBaggage(t *testing.T) { verifyAll(t, maxExtraBaggage) }

func verifyAll(t *testing.T, extraBaggage uint32) {
	const budget = 333_000 // A third of the kernel's limit.
	loader := newLoader(t)
	spec, err := bpf.LoadUs()
	if err != nil {
		t.Fatal(err)
	}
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
		if _, setsOptions := callbackHooks[name]; setsOptions && err != nil && !haveCookies() {
			t.Logf("%-18s needs Linux 5.12", name)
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
