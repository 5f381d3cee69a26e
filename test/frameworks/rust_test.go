package frameworks

import (
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func init() {
	for clients, r := range []row{
		{name: "axum, reqwest, sqlx, deadpool-redis", service: "axum-shop", quick: true},
		{name: "axum, reqwest, tokio-postgres"},
		{name: "axum, a worker for SQL, one Redis connection", unlinked: []kind{sqlCall, redisCall}},
	} {
		r.runtime, r.guessed = "Rust", true
		named := r.nameIfNeeded()
		r.start = func(t *testing.T, s *stage) *h.Process {
			// The libraries are kept when the application changes.
			dir := installed(t, "rust", "rust", h.Tool(t, "cargo")+
				" build --quiet --release --locked --target-dir ../rust-target; cp ../rust-target/release/axum-shop .")
			c := in(dir, dir+"/axum-shop")
			c.Name, c.Env = named, []string{"CLIENTS=" + []string{"sqlx", "tokio-postgres", "shared"}[clients]}
			return s.start(t, c)
		}
		addRows(r)
	}
}
