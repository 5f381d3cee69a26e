package redis

import "testing"

func TestOnlyKnownCommandsAreNamed(t *testing.T) {
	for word, want := range map[string]string{
		"get": "GET", "ft._list": "FT._LIST", "TDigest.Trimmed_Mean": "TDIGEST.TRIMMED_MEAN",
		"JSON.HUNTERTWO": "", "ts.my_password": "", "FT.": "", "": "",
	} {
		if got := commandName([]byte(word)); got != want {
			t.Errorf("%q is named %q, want %q", word, got, want)
		}
	}
}
