package words

import (
	"encoding/base32"
	"encoding/base64"
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestRandomTokensAreNoNames(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for size := 10; size <= 32; size++ {
		for range 1000 {
			secret := make([]byte, size)
			_, _ = random.Read(secret)
			plain := base32.StdEncoding.WithPadding(base32.NoPadding).EncodeToString(secret)
			for _, token := range []string{hex.EncodeToString(secret), base64.RawURLEncoding.EncodeToString(secret), plain, strings.ToLower(plain)} {
				if Fixed(token, "api") {
					t.Errorf("%s was taken for words", token)
				}
			}
		}
	}
}

func TestNames(t *testing.T) {
	for name := range strings.FieldsSeq(`orders.create chat.postMessage user.byId getUserAccountBalanceHistory README.md LICENSE.txt
		acme.billing.v1.InvoiceService connectrpc.eliza.v1.ElizaService billing.Invoices grpc.health.v1.Health ListInvoicesV2
		getHTTPStatus getVAT getTop10Users GetUserByID listURLs DescribeDBInstances get_user_account_balance_history get-user-account-balance-history
		healthcheck customresourcedefinitions persistentvolumeclaims internationalization transcripts $metadata Default.aspx`) {
		if !Fixed(name, "x") || !strings.Contains(name, ".") && Random(name) {
			t.Errorf("%s was taken for an identifier", name)
		}
	}
	for _, c := range []struct {
		parent, segment string
		want            bool
	}{
		{"api", "team.billing", true}, {"users", "john.doe", false}, {"users", "John.Doe", false}, {"domains", "www.example.com", false},
		{"v1", "user-account-balance-history-report", true}, {"blog", "user-account-balance-history-report", false},
		{"reset-password", "kobimelura", false}, {"invite", "correct-horse-battery-staple", false}, {"token", "introspect", true},
		{"reset", "password", true}, {"sessions", "current", true},
	} {
		if Fixed(c.segment, c.parent) != c.want {
			t.Errorf("%+v does not hold", c)
		}
	}
}

func FuzzAnyText(f *testing.F) {
	f.Add("a.b.C-_dEF9s:get", "..")
	f.Fuzz(func(t *testing.T, segment, parent string) {
		Random(segment)
		if Fixed(segment, parent) && strings.ContainsFunc(segment, func(r rune) bool { return r <= ' ' || r > 'z' || r == '@' || r == '%' }) ||
			!strings.HasSuffix(segment, Suffix(segment)) {
			t.Errorf("%q is a name, or has the suffix %q", segment, Suffix(segment))
		}
	})
}
