package probes

import (
	"strings"
	"testing"
)

// TestResultsStayInTheKernel compares what reaches the agent of a small result with what does of a large or a
// false one.
func TestResultsStayInTheKernel(t *testing.T) {
	// In MySQL the value fills a packet exactly, so that an empty one follows.
	large := strings.Repeat("v", mysqlFull-1)
	for _, c := range []struct {
		name    string
		opening func(*dialogue)
		request string
		result  func(value string) string
		// falsified is the start of a result that promises far more than follows.
		falsified string
	}{
		{
			"Redis", func(*dialogue) {}, redisArray("*", "GET", "k"),
			func(value string) string { return redisArray("*", value, "w") }, "$2000000000\r\n",
		},
		{
			"PostgreSQL", func(*dialogue) {}, pg("QTABLE t\x00"),
			func(value string) string { return pg("D"+value) + pg("Cx\x00") + pgReady }, "D\x7f\xff\xff\xff",
		},
		{
			"MySQL", (*dialogue).mysqlLogin, packets(0, "\x03TABLE t"),
			func(value string) string { return packets(1, "\x01", "\x03def", "\x09"+value, "\xfe"+mysqlOK[1:]) },
			packets(1, "\x01", "\x03def") + "\xff\xff\xff\x03",
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			reported := func(reply, failure string) (size int) {
				d := newDialogue(1, true)
				d.Unix, d.ClosesFirst = true, server
				c.opening(d)
				d.Bursts = append(d.Bursts, burst{client, []byte(c.request), true}, burst{server, []byte(reply), true})
				d.expect(described{"error.type": failure})
				rec := needStage(t).run(t, d.script)
				d.check(t, rec)
				for _, e := range rec.messages {
					size += 1 + len(e.Data)
				}
				return size
			}
			small := reported(c.result("v"), "")
			if huge, lie := reported(c.result(large), ""), reported(c.falsified+large[:1<<20], "connection_closed"); huge > small || lie > small {
				t.Errorf("the events of a small result measure %d, of a large one %d and of a false one %d", small, huge, lie)
			}
		})
	}
}
