package redact

import (
	"encoding/base64"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestSecretsAreRedacted(t *testing.T) {
	const digest = "9b2c1d7e0f3a4b5c6d7e8f9a0b1c2d3e"
	for path, want := range map[string]string{
		"/cart;jsessionid=A1B2/items;a=1;;token;dG9rZQ==":     "/cart;jsessionid=REDACTED/items;a=REDACTED;;REDACTED;REDACTED",
		"/cart%3Bjsessionid=A1B2C3D4":                         "/REDACTED",
		"/(S(lit3py55t21z5v55vlm25s55))/cart.aspx":            "/REDACTED/cart.aspx",
		"/users/ann@example.com/orders":                       "/users/REDACTED/orders",
		"/users/a.b+c%40example.co.uk.json":                   "/users/REDACTED.json",
		"/users/ann%2540163.com:disable":                      "/users/REDACTED:disable",
		"/@ann@example.social/100%/a%%40b.org":                "/@REDACTED/100%/REDACTED",
		"/a/eyJhbGciOiJIUzI1NiJ9.e30.c2ln/b":                  "/a/REDACTED/b",
		"/a/ImFubiI.Zx1a2g.Qm3vT8kLp0Xw7RbN2sYc5HdJf9E":       "/a/REDACTED",
		"/a/ann:1tKq2b:oP4xV9mZr2LcW7nB0yHs5TgEd8JuKa1QfXi3C": "/a/REDACTED",
		"/a/BAhpBg--" + digest + "01234567":                   "/a/REDACTED",
		"/a/sk_live_4eC39HqLyjWDarjtT1zdp7dc":                 "/a/REDACTED",
		"/bot123456:AAHdqTcvCH1vGWJxfSeofSAs0K5PALDsaw/send":  "/REDACTED/send",
		"/a/YW5uOnBhc3N3b3JkOm1vcmU%3D":                       "/a/REDACTED",
		"/reset/MQ/c4f2ab-" + digest + "/":                    "/reset/MQ/REDACTED/",
		"/reset-password/" + digest:                           "/reset-password/REDACTED",
		"/verify/481516":                                      "/verify/REDACTED",
		"/invites/550e8400-e29b-41d4-a716-446655440000":       "/invites/REDACTED",
	} {
		if got := string(Path([]byte(path))); got != want {
			t.Errorf("%s became %s, want %s", path, got, want)
		}
	}
}

func TestOrdinaryPathsStayAndCostNoCopy(t *testing.T) {
	for path := range strings.FieldsSeq(`/ * /@ann /img/logo@2x.png /npm/react@18.2.0/index.js /@scope/pkg@latest /a;
		/orders/550e8400-e29b-41d4-a716-446655440000 /orders/01ARZ3NDEKTSV4RRFFQ69G5FAV /commit/9b2c1d7e0f3a4b5c6d7e8f9a0b1c2d3e01234567
		/blobs/sha256:9b2c1d7e0f3a4b5c6d7e8f9a0b1c2d3e /assets/app-9b2c1d7e0f3a4b5c6d7e8f9a0b1c2d3e.js /assets/index-BxK3f9Qa.js
		/api/getUserAccountBalanceHistory /acme.billing.v1.InvoiceService/DescribeDBInstancesV2 /wiki/How_to_Bake_a_Loaf_in_2024
		/files/Report-2024-Q3-Final_v2.pdf /oauth/token/introspect /sessions/42/orders/1234567 /customers/cus_NffrFeUfNV2Hib
		/logs/2026-12-21T10:00:00Z /keys/public.json`) {
		sent := []byte(path)
		if got := Path(sent); &got[0] != &sent[0] {
			t.Errorf("%s became %s", path, got)
		}
	}
}

// A few tokens happen to read as words, and the fewer the longer they are.
func TestNearlyAllRandomTokensAreRedacted(t *testing.T) {
	const tries = 10_000
	random := rand.NewChaCha8([32]byte{2})
	for size, most := range map[int]int{16: tries / 50, 20: tries / 100, 32: tries / 1000, 64: 0} {
		missed, secret := 0, make([]byte, size)
		for range tries {
			_, _ = random.Read(secret)
			if string(Path([]byte("/a/"+base64.RawURLEncoding.EncodeToString(secret)))) != "/a/REDACTED" {
				missed++
			}
		}
		if t.Logf("%d bytes: %d of %d stay", size, missed, tries); missed > most {
			t.Errorf("at most %d may", most)
		}
	}
}

func FuzzPath(f *testing.F) {
	f.Add("/a;b=c/@", "%zz:get;")
	f.Fuzz(func(t *testing.T, before, after string) {
		const marker = "zqzq"
		for _, secret := range []string{"/x" + marker + "@example.com/", ";id=" + marker + "/", "/eyJhbGciOiJIUzI1NiJ9.e30." + marker + "/"} {
			path := []byte(before + secret + after)
			got := string(Path(path))
			if strings.Count(got, marker) > strings.Count(before+"/"+after, marker) || strings.Count(got, "/") != strings.Count(string(path), "/") ||
				string(path) != before+secret+after {
				t.Errorf("%q became %q", path, got)
			}
		}
	})
}

func BenchmarkPath(b *testing.B) {
	for name, path := range map[string]string{"number": "/api/v1/orders/42/items", "UUID": "/orders/550e8400-e29b-41d4-a716-446655440000"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for sent := []byte(path); b.Loop(); {
				Path(sent)
			}
		})
	}
}
