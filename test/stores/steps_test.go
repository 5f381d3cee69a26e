package stores

import (
	"fmt"
	"slices"
	"strings"

	"github.com/underspan/underspan/test/stores/internal/plan"
)

// one makes a step of a single call.
func one(way string, wanted want, call ...string) step {
	return step{plan.Step{Way: way, Calls: [][]string{call}}, []want{wanted}}
}

// together makes one step of several.
func together(way string, steps ...step) (all step) {
	for _, s := range steps {
		all.Calls, all.want = append(all.Calls, s.Calls...), append(all.want, s.want...)
	}
	all.Way = way
	return all
}

func (s step) with(more want) step {
	s.want = []want{s.want[0].with(more)}
	return s
}

func (s step) failing(code string) step {
	return s.with(want{"db.response.status_code": code, "error.type": code})
}

// query makes a step of SQL, in which # stands for the mark, @ for a literal, and $1, ? or %s for a parameter.
func query(way string, mark int, name, text string) step {
	text = strings.ReplaceAll(text, "#", fmt.Sprint("m", mark))
	call := []string{strings.ReplaceAll(text, "@", "'"+secret+"'") + " /* " + secret + " */"}
	if strings.ContainsAny(text, "$?%") {
		call = append(call, secret)
	}
	operation, table, _ := strings.Cut(name, " ")
	wanted := want{"name": name, "db.operation.name": operation, "db.query.text": strings.NewReplacer("@", "?", "%s", "?").Replace(text)}
	if operation != "CALL" {
		wanted["db.collection.name"] = table
	}
	return one(way, wanted, call...)
}

// missing is a statement that cannot be prepared.
func missing(mark int, parameter, code string) step {
	return query("", mark, "SELECT nowhere", "SELECT "+parameter+" AS # FROM nowhere").failing(code).
		with(want{"name": "PREPARE", "db.operation.name": "PREPARE"})
}

// wide is a statement whose table comes long after the end of its exported text.
func wide(mark int) step {
	const exported = 4096 - len("…")
	s := query("", mark, "SELECT items", "SELECT @ AS #"+strings.Repeat(",(((((((@)))))))", 400)+" FROM items WHERE name = @")
	return s.with(want{"db.query.text": s.want[0]["db.query.text"][:exported] + "…"})
}

func pgxSteps(mark int) []step {
	const insert, cast = "INSERT INTO items AS # VALUES ($1)", "SELECT $1::text::int AS #"
	return []step{
		query("simple", mark, "SELECT items", "SELECT name AS # FROM items WHERE name > @"),
		query("simple", mark, "SELECT", "SELECT @::int AS #").failing("22P02"),
		query("", mark, "INSERT items", insert),
		query("", mark, "SELECT", cast).failing("22P02"),
		query("unnamed", mark, "DELETE items", "DELETE FROM items AS # WHERE name = $1 OR name = @"),
		// This one fails only as it is committed.
		query("", mark, "INSERT uniques", "INSERT INTO uniques AS # VALUES ($1), ($1)").failing("23505"),
		missing(mark, "$1", "42P01"),
		together("pipeline", query("", mark, "INSERT items", insert), query("", mark, "SELECT", "SELECT @ AS #")),
		together("pipeline", query("", mark, "INSERT items", insert), query("", mark, "SELECT", cast).failing("22P02"),
			query("", mark, "INSERT items", insert).with(want{"error.type": "pipeline_aborted"})),
		one("copy", want{"name": "COPY items"}, "COPY items FROM STDIN", secret+"\n"),
	}
}

func asyncpgSteps(mark int) []step {
	insert := query("", mark, "INSERT items", "INSERT INTO items AS # VALUES ($1)")
	return []step{
		insert, together("pipeline", insert, insert, insert), missing(mark, "$1", "42P01"),
		query("", mark, "SELECT", "SELECT $1::text::int AS #").failing("22P02"),
	}
}

// textSteps suit a driver that puts the arguments in the text. code is that for a table that does not exist.
func textSteps(code string) func(int) []step {
	return func(mark int) []step {
		return []step{
			query("", mark, "SELECT items", "SELECT name AS # FROM items WHERE name > %s"),
			query("", mark, "INSERT items", "INSERT INTO items SELECT %s AS #"),
			query("", mark, "SELECT nowhere", "SELECT @ AS # FROM nowhere").failing(code),
			query("", mark, "SELECT items", "SELECT count(*) AS # FROM (SELECT name FROM items WHERE name = %s) t").
				with(want{"name": "SELECT SELECT items"}),
			wide(mark),
		}
	}
}

func mysqlSteps(mark int) []step {
	return []step{
		query("", mark, "SELECT items", "SELECT name AS # FROM items WHERE name > @"),
		query("", mark, "INSERT items", "INSERT INTO items SELECT ? AS #"),
		query("kept", mark, "SELECT", "SELECT concat(?, @) AS #"),
		query("", mark, "CALL twice", "CALL twice(?)").with(want{"db.stored_procedure.name": "twice"}),
		query("", mark, "BATCH", "SELECT @ AS #; SELECT a FROM nowhere").failing("1146"),
		query("", mark, "SELECT", "SELECT (SELECT ? UNION ALL SELECT @) AS #").failing("1242"),
		missing(mark, "?", "1146"),
	}
}

// command makes a step of a Redis command with n arguments.
func command(way, name string, n int) step {
	call := append([]string{name}, slices.Repeat([]string{secret}, n)...)
	return one(way, want{"name": name, "db.operation.name": name, "db.query.text": name + strings.Repeat(" ?", n)}, call...)
}

// redisSteps work on a set, and have the mark in the number of their arguments.
func redisSteps(mark int) []step {
	add, wrong := command("", "SADD", 2+mark), command("", "RPUSH", 2+mark)
	transaction := together("transaction", add, wrong)
	transaction.want = append(transaction.want, want{"name": "MULTI"}, command("", "EXEC", 0).failing("WRONGTYPE").want[0])
	return []step{
		add, wrong.failing("WRONGTYPE"),
		together("pipeline", add, wrong.failing("WRONGTYPE"), command("", "MGET", 1+mark)), transaction,
	}
}

func subscription(int) []step {
	return []step{together("subscribe", command("", "SUBSCRIBE", 1), command("", "PUBLISH", 2), command("", "PING", 0))}
}

func exists(way string) func(int) []step {
	return func(mark int) []step { return []step{command(way, "EXISTS", 1+mark)} }
}
