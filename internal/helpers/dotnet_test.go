package helpers

import (
	"bytes"
	"math/rand/v2"
	"strings"
	"testing"
)

const hookApplied = dotnetMagic + "\x18\x00\xff\x00\x00\x00\x00\x00\x00\x00"

func TestAHookIsAskedForAndAnswered(t *testing.T) {
	if got, want := hookMessage("/é"), dotnetMagic+"\x1e\x00\x04\x07\x00\x00\x03\x00\x00\x00/\x00\xe9\x00\x00\x00"; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
	for answer, want := range map[string]string{
		hookApplied: "", hookApplied[:20]: "did not answer", hookApplied[:20] + "\x02\x00\x07\x80": "0x80070002",
		dotnetMagic + "\x18\x00\xff\xff\x00\x00\x85\x13\x13\x80": "older than 8",
	} {
		if err := readHookResult(strings.NewReader(answer)); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", answer, err, want)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		answer, at := []byte(hookApplied), random.IntN(len(hookApplied))
		answer[at] ^= byte(1 + random.IntN(255))
		if ignored := at/2 == 7 || at/2 == 9; (readHookResult(bytes.NewReader(answer)) == nil) != ignored {
			t.Fatalf("%q is misread", answer)
		}
	}
}

func FuzzHookResult(f *testing.F) {
	f.Add([]byte(hookApplied))
	f.Fuzz(func(t *testing.T, answer []byte) {
		if readHookResult(bytes.NewReader(answer)) == nil && !bytes.HasPrefix(answer, []byte(dotnetMagic)) {
			t.Error("it is taken for a success")
		}
	})
}
