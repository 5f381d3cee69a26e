package sql

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/underspan/underspan/correlate/internal/attrs"
)

var (
	postgres = Dialect{}
	mysql    = Dialect{MySQL: true, Backslash: BackslashEscapes}
	dialects = []Dialect{postgres, mysql, {MySQL: true}, {MySQL: true, Backslash: BackslashIsPlain}}
)

func parse(query string, cut bool, d Dialect) Statement {
	return new(Parser).Parse([]byte(query), cut, d)
}

var texts = []struct {
	dialect     Dialect
	query, want string
}{
	{postgres, "SELECT a1, $1 FROM t2 WHERE b = 'x''y' AND c IN (1, -2.5e+3, .5, 0x1F, 1_000)", "SELECT a1, $1 FROM t2 WHERE b = ? AND c IN (?, -?, ?, ?, ?)"},
	{postgres, `SELECT E'a\'b', x'1F', B'01', N'n', U&'\0041', true, FALSE, NULL`, "SELECT ?, ?, ?, ?, U&?, ?, ?, NULL"},
	{postgres, `SELECT $$a'b$$, $q$ $$ $q$, "it's" FROM t`, `SELECT ?, ?, "it's" FROM t`},
	{postgres, " \n SELECT /* a /* 'b */ c */ 1 -- 'd\n\t, 2 --", "SELECT ? , ?"},
	{postgres, `SELECT 'a\\', b`, "SELECT ?, b"},
	{postgres, `SELECT 'a\', b, 'c'`, "SELECT ?…"},
	{postgres, "SELECT 'O'Brien, b', c FROM t", "SELECT ?…"},
	{postgres, "SELECT $a$ b", "SELECT ?…"},
	{postgres, `SET a TO b; SET LOCAL c.d = "e"; SELECT f = g`, "SET a TO ?; SET LOCAL c.d = ?; SELECT f = g"},
	{postgres, "SELECT \xff\xfe FROM t", "SELECT \uFFFD FROM t"},
	{postgres, "-- ping", ""},
	{mysql, "SELECT `it's`, \"a\\\"b\", 'c\\'d', _utf8'e', ? # 'f\n FROM t", "SELECT `it's`, ?, ?, _utf8?, ? FROM t"},
	{mysql, "SELECT 1--2, /* /* */ a", "SELECT ?--?, a"},
	{mysql, "SELECT /*!50000 '*/ b' */ c", "SELECT ?…"},
	{mysql, "SELECT '\xbf\\', b, 'c'", "SELECT ?…"},
	{mysql, "CREATE USER u IDENTIFIED BY 'p'", "CREATE USER u IDENTIFIED BY ?"},
	{Dialect{MySQL: true, Backslash: BackslashIsPlain}, `SELECT 'a\', b, 'c'`, "SELECT ?, b, ?"},
	{Dialect{MySQL: true}, `SELECT 'a\', b, 'c'`, "SELECT ?…"},
}

func TestText(t *testing.T) {
	for _, c := range texts {
		if got := parse(c.query, false, c.dialect).Text; got != c.want {
			t.Errorf("%q became %q, want %q", c.query, got, c.want)
		}
	}
}

func TestCutText(t *testing.T) {
	for query, want := range map[string]Statement{
		"SELECT a FROM orde":        {Text: "SELECT a FROM…", Operation: "SELECT", Summary: "SELECT", Target: ""},
		"INSERT INTO t VALUES ('ab": {Text: "INSERT INTO t VALUES (?…", Operation: "INSERT", Summary: "INSERT t", Target: "t"},
		"SEL":                       {},
	} {
		if got := parse(query, true, postgres); got != want {
			t.Errorf("%#v became %#v, want %#v", query, got, want)
		}
	}
}

func TestOutline(t *testing.T) {
	for query, want := range map[string][3]string{
		"select * from public.users u where id = 1":           {"SELECT", "SELECT public.users", "public.users"},
		`SELECT * FROM "Order Lines"`:                         {"SELECT", `SELECT "Order Lines"`, "Order Lines"},
		"SELECT * FROM a, b JOIN c ON x = y":                  {"SELECT", "SELECT a b c", ""},
		"SELECT * FROM a, (SELECT * FROM b) c":                {"SELECT", "SELECT a SELECT b", ""},
		"SELECT extract(year FROM d), a IS DISTINCT FROM b":   {"SELECT", "SELECT", ""},
		"SELECT * FROM generate_series(1, 2)":                 {"SELECT", "SELECT", ""},
		"(SELECT 1) UNION (SELECT 2)":                         {"SELECT", "SELECT", ""},
		"WITH w AS (DELETE FROM a) SELECT * FROM w":           {"SELECT", "DELETE a SELECT", "a"},
		"WITH w AS (SELECT 1) INSERT INTO t SELECT * FROM w":  {"INSERT", "INSERT t", "t"},
		"INSERT INTO t (a, b) VALUES (1, 2) ON CONFLICT DO x": {"INSERT", "INSERT t", "t"},
		"UPDATE ONLY t SET a = 1, b = 2":                      {"UPDATE", "UPDATE t", "t"},
		"UPDATE a JOIN b ON x = y SET c = 1":                  {"UPDATE", "UPDATE a b", ""},
		"DELETE FROM t WHERE a IN (SELECT a FROM u);":         {"DELETE", "DELETE t SELECT u", "t"},
		"CREATE TABLE IF NOT EXISTS t (a int, b int)":         {"CREATE", "CREATE TABLE t", "t"},
		"DROP TABLE a, b":                                     {"DROP", "DROP TABLE a b", ""},
		"CALL shop.restock(1)":                                {"CALL", "CALL shop.restock", "shop.restock"},
		"BEGIN; UPDATE t SET a = 1; COMMIT":                   {"BATCH", "BATCH", ""},
		"hunter2 FROM t":                                      {},
		"SELECT * FROM " + strings.Repeat("n", maxSummary):    {"SELECT", "SELECT", ""},
	} {
		if s := parse(query, false, postgres); [3]string{s.Operation, s.Summary, s.Target} != want {
			t.Errorf("%#v became %#v, want %#v", query, s, want)
		}
	}
}

// marker is in every value and comment of a generated query, and nowhere else.
const marker = "zq"

func pick(r *rand.Rand, choices ...string) string { return choices[r.IntN(len(choices))] }

// content returns a value that is made to look as if it ended early.
func content(r *rand.Rand) (text string) {
	for range r.IntN(6) {
		text += pick(r, "'", `"`, "`", `\`, "$", "$$", "--", "#", ";", " ", "é", "\n", "/*", "*/", " FROM ") + pick(r, marker, "")
	}
	return text
}

// value spells a value or a comment as a driver would for a server that reads backslashes in the given way.
func value(r *rand.Rand, isMySQL, escapes bool) string {
	quote := func(mark string, escapes bool) string {
		text, escaped := content(r), mark+mark
		if escapes {
			text, escaped = strings.ReplaceAll(text, `\`, `\\`), pick(r, escaped, `\`+mark)
		}
		return mark + strings.ReplaceAll(text, mark, escaped) + mark
	}
	comment := pick(r, "/* "+strings.ReplaceAll(content(r), "*", "")+" */", "-- "+strings.ReplaceAll(content(r), "\n", "")+"\n")
	if isMySQL {
		return pick(r, quote("'", escapes), quote(`"`, escapes), "N"+quote("'", escapes), "7777", "0x7777", comment+"7.7777e-7")
	}
	return pick(r, quote("'", escapes), "E"+quote("'", true), "$t$"+content(r)+" $t$", "7777", comment+"7.7777e-7")
}

func TestNoValueSurvivesAnyCut(t *testing.T) {
	for seed := range uint64(1500) {
		r := rand.New(rand.NewPCG(seed, 1))
		d := dialects[r.IntN(len(dialects))]
		escapes := d.Backslash == BackslashEscapes || d.Backslash == BackslashUnknown && r.IntN(2) == 0
		query := fmt.Sprintf("UPDATE t SET a=%s, b = f(%s,%s) WHERE c>%s",
			value(r, d.MySQL, escapes), value(r, d.MySQL, escapes), value(r, d.MySQL, escapes), value(r, d.MySQL, escapes))
		for end := range len(query) + 1 {
			s := parse(query[:end], end < len(query), d)
			if all := fmt.Sprint(s); strings.ContainsAny(all, marker+"7") {
				t.Fatalf("seed %d: %#v became %#v in %+v", seed, query[:end], s, d)
			}
		}
		s := parse(query, false, d)
		if text := strings.ReplaceAll(s.Text, " ", ""); d.Backslash != BackslashUnknown && text != "UPDATEtSETa=?,b=f(?,?)WHEREc>?" {
			t.Fatalf("seed %d: %#v became %#v in %+v", seed, query, s, d)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, c := range texts {
		f.Add(c.query, false)
	}
	f.Add("SELECT * FROM a.b, "+strings.Repeat("é 1,", 2000), true)
	f.Fuzz(func(t *testing.T, query string, cut bool) {
		for _, d := range dialects {
			s := parse(query, cut, d)
			if !utf8.ValidString(s.Text) || !utf8.ValidString(s.Summary) || !utf8.ValidString(s.Target) ||
				len(s.Text) > attrs.MaxValue || len(s.Summary) > maxSummary || !strings.Contains(s.Summary, s.Target) {
				t.Fatalf("%#v became %#v in %+v", query, s, d)
			}
			// As a value, the same bytes leave no trace.
			quoted := strings.NewReplacer("'", "''", `\`, `\\`).Replace(query)
			if got := parse("SELECT '"+quoted+"', a", false, d).Text; got != "SELECT ?, a" && got != "SELECT ?…" {
				t.Fatalf("the value %q became %q in %+v", quoted, got, d)
			}
		}
	})
}

func TestPreparedIsBounded(t *testing.T) {
	var p Prepared[int]
	for id := range 3 * maxPrepared {
		p.Put(id/2, Statement{Text: "x"})
		p.Put(id, Statement{Text: "y"})
	}
	if last, _ := p.Get(3*maxPrepared - 1); p.Size() != maxPrepared*(entrySize+1) || last.Text != "y" {
		t.Errorf("the size is %d, and the last statement is %#v", p.Size(), last)
	}
}

func BenchmarkParse(b *testing.B) {
	var p Parser
	query := []byte("SELECT id, name, email FROM users WHERE tenant = 42 AND name = 'someone' ORDER BY id LIMIT 10")
	b.ReportAllocs()
	for b.Loop() {
		p.Parse(query, false, postgres)
	}
}
