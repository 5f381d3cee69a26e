package ring

import (
	"bytes"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/testenv"
)

const longest = 255

// writer returns a function that has the kernel write a record, and reports whether it had room.
func writer(t *testing.T, ring *ebpf.Map) func([]byte) bool {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SocketFilter, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R6, asm.R1, 0, asm.Word), // The packet's length.
		asm.And.Imm(asm.R6, longest),
		asm.Mov.Imm(asm.R0, 1),
		asm.JLT.Imm(asm.R6, 1, "end"),
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, -longest-1),
		asm.Mov.Reg(asm.R4, asm.R6),
		asm.FnSkbLoadBytes.Call(),
		asm.LoadMapPtr(asm.R1, ring.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -longest-1),
		asm.Mov.Reg(asm.R3, asm.R6),
		asm.Mov.Imm(asm.R4, unix.BPF_RB_NO_WAKEUP),
		asm.FnRingbufOutput.Call(),
		asm.Return().WithSymbol("end"),
	}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = program.Close() })
	return func(record []byte) bool {
		const ethernet = 14
		result, err := program.Run(&ebpf.RunOptions{Data: append(make([]byte, ethernet), record...)})
		if err != nil {
			t.Fatal(err)
		}
		return result == 0
	}
}

func TestRecordsComeWholeAndInOrderAroundTheRing(t *testing.T) {
	testenv.NeedRoot(t)
	if err := rlimit.RemoveMemlock(); err != nil {
		t.Fatal(err)
	}
	size := os.Getpagesize()
	ring, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: uint32(size)})
	if err != nil {
		t.Fatal(err)
	}
	defer ring.Close()
	r, err := Open(ring.FD(), size)
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()

	write, source := writer(t, ring), rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	var unread [][]byte
	var held, refused int
	for range 2000 {
		for range random.IntN(12) {
			record := make([]byte, 1+random.IntN(longest))
			_, _ = source.Read(record)
			if write(record) {
				unread, held = append(unread, record), held+len(record)+16
			} else if refused++; held+len(record)+16 < size-size/releaseShare {
				t.Fatalf("the kernel has no room, with at most %d bytes unread", held)
			}
		}
		if got := r.Refresh(); got != (len(unread) > 0) {
			t.Fatalf("Refresh gives %t with %d records unread", got, len(unread))
		}
		for range random.IntN(12) {
			got, ok := r.Next()
			if ok != (len(unread) > 0) || ok && !bytes.Equal(got, unread[0]) {
				t.Fatalf("got %x, %t; unread are %x", got, ok, unread)
			}
			if ok {
				unread, held = unread[1:], held-len(got)-16
			}
		}
	}
	if refused == 0 {
		t.Error("the ring never filled")
	}
}
