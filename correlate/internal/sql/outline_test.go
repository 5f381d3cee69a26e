package sql

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/attrs"
)

// expectOutlines takes lines of a query, its summary and its table, with " => " between them.
func expectOutlines(t *testing.T, d Dialect, lines string) {
	t.Helper()
	var p Parser
	for line := range strings.Lines(strings.TrimSpace(lines)) {
		query, want, _ := strings.Cut(strings.TrimSpace(line), " => ")
		if s := p.Parse([]byte(query), false, d); strings.TrimSuffix(s.Summary+" => "+s.Target, " => ") != want {
			t.Errorf("%s\n got %s => %s\nwant %s", query, s.Summary, s.Target, want)
		}
	}
}

func TestNestedStatements(t *testing.T) {
	expectOutlines(t, postgres, `
	SELECT count(*) FROM (SELECT id FROM jobs) t => SELECT SELECT jobs => jobs
	SELECT d FROM (SELECT * FROM orders o JOIN customers c ON o.c = c.id) => SELECT SELECT orders customers
	SELECT EXISTS(SELECT 1 FROM jobs WHERE a = 'x') => SELECT SELECT jobs => jobs
	SELECT * FROM (SELECT * FROM (SELECT * FROM jobs) a) b => SELECT SELECT SELECT jobs => jobs
	SELECT * FROM jobs WHERE id = (SELECT max(id) FROM jobs) => SELECT jobs => jobs
	SELECT * FROM jobs WHERE owner IN (SELECT id FROM users) => SELECT jobs SELECT users => jobs
	SELECT coalesce((SELECT sum(n) FROM lines), 0), b FROM orders => SELECT SELECT lines orders => orders
	SELECT * FROM (a JOIN b USING (id)) LEFT JOIN (c CROSS JOIN d) ON x => SELECT a b c d
	SELECT * FROM ((SELECT * FROM a) x JOIN b ON y), c => SELECT SELECT a b c
	SELECT * FROM a, LATERAL (SELECT x, y FROM b) l => SELECT a SELECT b
	SELECT * FROM (TABLE jobs) t => SELECT TABLE jobs => jobs
	SELECT x FROM a UNION ALL SELECT x, y FROM b => SELECT a SELECT b
	(SELECT x FROM a) UNION (SELECT x FROM b) ORDER BY x, y => SELECT a SELECT b
	SELECT x FROM a UNION (SELECT x FROM b) => SELECT a SELECT b
	SELECT x FROM a UNION SELECT x FROM a UNION SELECT x FROM a => SELECT a => a
	INSERT INTO archive (a, b) SELECT a, b FROM orders RETURNING a, b => INSERT archive SELECT orders => archive
	INSERT INTO t VALUES ((SELECT id FROM u), 1) ON CONFLICT (a) DO UPDATE SET a = 1, b = 2 => INSERT t SELECT u => t
	UPDATE jobs SET a = 1, b = 2 WHERE id IN (SELECT id FROM jobs FOR UPDATE SKIP LOCKED) => UPDATE jobs SELECT jobs => jobs
	UPDATE t SET a = u.a FROM u, v WHERE x RETURNING a, b => UPDATE t u v => t
	DELETE FROM t USING u JOIN v USING (id) WHERE x => DELETE t u v => t
	MERGE INTO t USING (SELECT * FROM u) s ON x WHEN MATCHED THEN UPDATE SET a = 1, b = 2 => MERGE t SELECT u => t
	EXPLAIN (ANALYZE, BUFFERS) UPDATE t SET a = 1 => EXPLAIN UPDATE t => t
	COPY (SELECT * FROM t) TO STDOUT => COPY SELECT t => t
	COPY t (a, b) FROM STDIN WITH (FORMAT csv) => COPY t => t
	DECLARE c CURSOR WITH HOLD FOR SELECT * FROM t => DECLARE SELECT t => t
	CREATE TABLE t AS SELECT * FROM u WITH NO DATA => CREATE TABLE t SELECT u => t
	CREATE VIEW v AS SELECT * FROM u => CREATE SELECT u
	SELECT * FROM a, b, c, d, (SELECT * FROM e) f => SELECT a b c d`)
}

func TestCommonTableExpressionsAreNoTables(t *testing.T) {
	expectOutlines(t, postgres, `
	WITH w AS (SELECT * FROM jobs) SELECT * FROM w => SELECT jobs SELECT => jobs
	WITH w AS (SELECT 1) SELECT * FROM W JOIN jobs ON x => SELECT jobs => jobs
	WITH jobs AS (SELECT * FROM jobs) SELECT * FROM jobs => SELECT jobs SELECT => jobs
	WITH w AS (SELECT 1) SELECT * FROM public.w => SELECT public.w => public.w
	WITH RECURSIVE "up" (a, b) AS (SELECT * FROM t UNION SELECT * FROM t, up) SELECT * FROM up => SELECT t SELECT => t
	WITH a AS NOT MATERIALIZED (SELECT * FROM t), b AS (SELECT * FROM a, u) SELECT * FROM b => SELECT t SELECT u SELECT
	WITH gone AS (DELETE FROM t RETURNING *) INSERT INTO u SELECT * FROM gone => DELETE t INSERT u => u
	WITH w AS (SELECT 1) UPDATE t SET a = 1 FROM w => UPDATE t => t
	WITH w AS (SELECT * FROM t) (SELECT * FROM w) => SELECT t SELECT => t
	INSERT INTO t WITH w AS (SELECT * FROM u) SELECT * FROM w => INSERT t SELECT u => t
	SELECT * FROM (WITH w AS (SELECT * FROM t) SELECT * FROM w) x => SELECT SELECT t => t`)
}

func TestWhatOnlyLooksLikeATable(t *testing.T) {
	expectOutlines(t, postgres, `
	SELECT substring(a FROM b), trim(both FROM c), t.from, "from" x, replace(a, b, c) FROM t => SELECT t => t
	SELECT * FROM (VALUES (a, b), (c, d)) v (x, y) => SELECT
	SELECT * FROM unnest(a, b) WITH ORDINALITY AS u (x, n), t => SELECT t => t
	SELECT * FROM ROWS FROM (f(a), g(b)) x => SELECT
	SELECT * FROM pg_catalog.pg_ls_dir(a) => SELECT
	SELECT * FROM t JOIN u ON x = ANY(ARRAY[a, b]) AND y = ARRAY[c, d] AND e IS NOT DISTINCT FROM f => SELECT t u
	SELECT * FROM t FOR UPDATE OF t, u => SELECT t => t
	SELECT a::timestamp WITH TIME ZONE, b FROM t GROUP BY a, b => SELECT t => t
	REVOKE SELECT, UPDATE ON t FROM ann => REVOKE
	CREATE TABLE t (a int REFERENCES u ON DELETE CASCADE ON UPDATE RESTRICT) => CREATE TABLE t => t
	ALTER TABLE t ADD a int, DROP b => ALTER TABLE t => t
	TRUNCATE TABLE a, b => TRUNCATE a b
	SELECT * FROM t WHERE a = 'O' UNION SELECT * FROM secret' => SELECT t => t
	SELECT 'O' FROM secret' => SELECT`)
	expectOutlines(t, mysql, `
	SELECT (INSERT(a, 1, 2, b)), (REPLACE(c, d, e)) FROM t FORCE INDEX FOR JOIN (i, j) => SELECT t => t
	INSERT INTO t SELECT * FROM u ON DUPLICATE KEY UPDATE a = VALUES(a), b = 2 => INSERT t SELECT u => t
	SELECT STRAIGHT_JOIN a FROM t STRAIGHT_JOIN u => SELECT t u
	DELETE t FROM t JOIN u USING (id) => DELETE t u
	UPDATE t, u SET a = 1, b = 2 => UPDATE t u
	SELECT TRIM("a" FROM "secret"), "secret" FROM t => SELECT t => t`)
}

func TestQuotesChangeNoName(t *testing.T) {
	expectOutlines(t, postgres, `
	SELECT * FROM "users" => SELECT users => users
	SELECT * FROM "public"."users" => SELECT public.users => public.users
	SELECT * FROM public . "users" JOIN "public".users => SELECT public.users => public.users
	INSERT INTO "Order" ("a") VALUES (1) => INSERT Order => Order
	SELECT * FROM "select" => SELECT select => select
	SELECT * FROM "a.b" => SELECT "a.b" => a.b`)
	expectOutlines(t, mysql, strings.ReplaceAll(`
	UPDATE ^shop^.^users^ SET a = 1 => UPDATE shop.users => shop.users
	SELECT "a" FROM "shop"."users" WHERE b = "c" => SELECT shop.users => shop.users
	USE ^my-shop^ => USE ^my-shop^ => my-shop`, "^", "`"))
}

func TestTablesBehindALongText(t *testing.T) {
	columns := strings.Repeat(`"jobs"."a_column", `, 1500)
	s := parse("SELECT "+columns+"id FROM jobs", false, postgres)
	if s.Summary != "SELECT jobs" || s.Target != "jobs" || len(s.Text) > attrs.MaxValue || !strings.HasSuffix(s.Text, attrs.Ellipsis) {
		t.Errorf("got %q and %q, with %d bytes of text", s.Summary, s.Target, len(s.Text))
	}
	deep := strings.Repeat("(", 1000) + "SELECT a, b FROM u" + strings.Repeat(")", 1000)
	var ctes strings.Builder
	for i := range 2 * maxCTEs {
		fmt.Fprintf(&ctes, "w%d AS (SELECT 1), ", i)
	}
	expectOutlines(t, postgres, "SELECT "+deep+" FROM t => SELECT t => t\nWITH "+ctes.String()+"last AS (SELECT 1) SELECT * FROM last => SELECT")
}

// randomSelect returns a query that reads the table jobs and no other.
func randomSelect(r *rand.Rand, depth int) string {
	if depth == 0 {
		return "SELECT a, extract(day FROM b), 'FROM c' FROM " + pick(r, "jobs", `"jobs"`, "jobs j", "ONLY jobs AS j")
	}
	return fmt.Sprintf(pick(r, "SELECT count(*) FROM (%s) t", "SELECT x, (%s), y", "SELECT 1 WHERE EXISTS (%s) ORDER BY x, y",
		"(%s) UNION SELECT x, y", "WITH cte AS (%s) SELECT * FROM cte, f(x)"), randomSelect(r, depth-1))
}

func TestAnyNestingAndAnyCutNameOnlyTheTable(t *testing.T) {
	var p Parser
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 2))
		query := randomSelect(r, r.IntN(6))
		for end := range len(query) + 1 {
			s := p.Parse([]byte(query[:end]), end < len(query), postgres)
			rest := strings.TrimSpace(strings.ReplaceAll(s.Summary, "SELECT", ""))
			if rest != "jobs" && rest != "" || end == len(query) && (rest == "" || s.Target != "jobs" || s.Operation != "SELECT") {
				t.Fatalf("%#v became %#v", query[:end], s)
			}
		}
	}
}
