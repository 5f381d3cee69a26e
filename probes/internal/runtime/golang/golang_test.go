package golang

import (
	"os"
	"testing"

	"github.com/underspan/underspan/probes/internal/runtime"
)

func TestUnderstandsItself(t *testing.T) {
	f, err := os.Open("/proc/self/exe")
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	_, found := runtime.Detect([]runtime.Runtime{Runtime}, f, "node")
	if p, ok := found.Layout.(*program); !ok || p.err != nil || p.G.Goid == 0 {
		t.Errorf("this test is %+v, with the layout %+v", found, p)
	}
}
