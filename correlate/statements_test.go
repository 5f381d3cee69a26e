package correlate

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/sql"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func TestAStatementThatIsCutBeforeItsTablesIsCounted(t *testing.T) {
	r := newRig(t)
	for query, cut := range map[string]bool{"SELECT a, b, c": true, "SELECT a FROM t WHERE b": true, "SELECT 1": false} {
		call := &request{span: span.Span{Kind: span.Client, Resource: resource}}
		statement := new(sql.Parser).Parse([]byte(query), cut, sql.Dialect{})
		r.builder.Reset(nil)
		statement.Describe(&dialog.Call{Span: &call.span, Ends: new(event.Endpoints)}, &r.builder, "postgresql", "")
		call.span.Attrs, _ = r.builder.Finish()
		r.end(call, 0)
	}
	r.settled(map[string]uint64{"statement_cut": 1})
}
