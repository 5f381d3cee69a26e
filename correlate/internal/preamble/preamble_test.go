package preamble

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/underspan/underspan/internal/event"
)

func TestAHeaderThatIsCutNamesItsClientOrNobody(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 1000 {
		raw := make([]byte, []int{4, 16}[i%2])
		for at := range raw {
			raw[at] = byte(random.Uint32())
		}
		want, _ := netip.AddrFromSlice(raw)
		for _, header := range []string{
			fmt.Sprintf("PROXY TCP%d %s %[2]s 1 2\r\n", 4+i%2*2, want),
			fmt.Sprintf("%s\x21%c\x00\x24%s%[3]s\x00\x01\x00\x02", signature, 0x11+i%2*0x10, raw),
		} {
			if got := Parse([]byte(header)); got != want {
				t.Fatalf("%q names %v", header, got)
			}
			cut := header[:random.IntN(len(header))]
			if got := Parse([]byte(cut)); got.IsValid() && got != want {
				t.Fatalf("%q names %v", cut, got)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, header := range []string{"PROXY UNKNOWN\r\n", signature + "\x20\x11\x00\x0c123412345678", signature + "\x21\x31\x00\x00", "PROXY TCP6 ::1%x ::1 1 2"} {
		f.Add([]byte(header))
	}
	f.Fuzz(func(t *testing.T, header []byte) {
		if got := Parse(header); got.Zone() != "" || got.IsValid() && len(header) > 12 && header[12] == 0x20 && header[0] != 'P' {
			t.Errorf("%q names %v", header, got)
		}
	})
}

func TestClientsInUseStay(t *testing.T) {
	var c Clients
	client := netip.MustParseAddr("192.0.2.1")
	for i := range uint64(3 * generation) {
		if c.Add(event.Conn{Socket: i}, client); c.Find(event.Conn{}) != client {
			t.Fatalf("the first is gone after %d", i)
		}
	}
	if got := c.Find(event.Conn{Socket: 1}); got.IsValid() || len(c.newer)+len(c.older) > 2*generation {
		t.Errorf("%d are remembered, and the second as %v", len(c.newer)+len(c.older), got)
	}
}
