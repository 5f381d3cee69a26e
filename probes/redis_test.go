package probes

import (
	"fmt"
	"strings"
	"testing"
)

const redisDecoy = "\r\n*1\r\n$4\r\nPING\r\n-ERR x\r\n"

func redisArray(kind string, words ...string) string {
	text := fmt.Sprintf("%s%d\r\n", kind, len(words))
	for _, word := range words {
		text += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
	}
	return text
}

func (d *dialogue) redisValue(depth int) string {
	if depth < 3 && d.oneIn(3) {
		kind, n := pick(d.r, "*", "*", "~", "%", "|"), d.r.IntN(4)
		text := fmt.Sprintf("%s%d\r\n", kind, n)
		for range map[string]int{"*": n, "~": n, "%": 2 * n, "|": 2*n + 1}[kind] {
			text += d.redisValue(depth + 1)
		}
		return text
	}
	value := d.filler(redisDecoy)
	return pick(d.r, "+OK\r\n", ":-12\r\n", "$-1\r\n", "*-1\r\n", "_\r\n", "#t\r\n", ",1.5\r\n", "("+strings.Repeat("9", 200)+"\r\n",
		fmt.Sprintf("$%d\r\n%s\r\n", len(value), value), fmt.Sprintf("=%d\r\ntxt:%s\r\n", len(value)+4, value),
		redisArray("*", "message", "like", "a push"))
}

// redisCall returns a command and its reply.
func (d *dialogue) redisCall() (command, reply string) {
	words := []string{pick(d.r, "GET", "set", "HGetAll", "EXEC")}
	for range d.r.IntN(4) {
		words = append(words, d.filler(redisDecoy))
	}
	name, code := strings.ToUpper(words[0]), ""
	command, reply = redisArray("*", words...), d.redisValue(0)
	switch d.r.IntN(10) {
	case 0:
		command, words, name = "PING\r\n", words[:1], "PING"
	case 1:
		code, reply = "WRONGTYPE", pick(d.r, "-WRONGTYPE "+strings.Repeat(secret, 30)+"\r\n", "!16\r\nWRONGTYPE "+secret+"\r\n")
	case 2:
		if reply = "*3\r\n+OK\r\n-OOM " + secret + "\r\n-ERR later\r\n"; name == "EXEC" {
			code = "OOM"
		}
	case 3:
		reply = redisArray(">", "invalidate", secret) + reply
	}
	d.expect(described{"name": name, "db.query.text": name + strings.Repeat(" ?", len(words)-1), "error.type": code})
	return command, reply
}

func (d *dialogue) redisSubscription() {
	kind := pick(d.r, "*", ">")
	confirm := func(word string, left int) string {
		return fmt.Sprintf("%s3\r\n$%d\r\n%s\r\n$1\r\nc\r\n:%d\r\n", kind, len(word), word, left)
	}
	message := redisArray(kind, "pmessage", "c*", "c", d.filler(redisDecoy))
	d.say(client, redisArray("*", "psubscribe", "a", "b")+redisArray("*", "SUBSCRIBE", "denied")+redisArray("*", "PING"))
	d.say(server, confirm("psubscribe", 1)+message+confirm("psubscribe", 2)+message+"-NOPERM no\r\n"+message+redisArray("*", "pong", "")+message)
	d.say(client, redisArray("*", "PUNSUBSCRIBE")+redisArray("*", "GET", "k"))
	d.say(server, message+confirm("punsubscribe", 1)+confirm("punsubscribe", 0)+"-MOVED 1 a:1\r\n")
	for _, want := range [][2]string{{"PSUBSCRIBE"}, {"SUBSCRIBE", "NOPERM"}, {"PING"}, {"PUNSUBSCRIBE"}, {"GET", "MOVED"}} {
		d.expect(described{"name": want[0], "error.type": want[1]})
	}
}

func (d *dialogue) redis() {
	for range 1 + d.r.IntN(4) {
		if d.oneIn(4) {
			d.redisSubscription()
		}
		var replies string
		for range pick(d.r, 1, 1, 2, 5) {
			command, reply := d.redisCall()
			d.say(client, command)
			replies += reply
		}
		d.say(server, replies)
	}
}

func TestRedisDialogues(t *testing.T) { testDialogues(t, (*dialogue).redis) }
func FuzzRedis(f *testing.F)          { fuzzDialogues(f, (*dialogue).redis) }

func TestDeepPipeline(t *testing.T) {
	s, d := needStage(t), newDialogue(1, true)
	var replies strings.Builder
	for range 5000 {
		command, reply := d.redisCall()
		d.say(client, command)
		replies.WriteString(reply)
	}
	d.say(server, replies.String())
	d.Bursts[0].Whole, d.Bursts[1].Whole = true, true
	d.check(t, s.run(t, d.script))
}

func TestBrokenDialogues(t *testing.T) {
	get := redisArray("*", "GET", "k")
	for _, c := range []struct {
		name    string
		bursts  []string
		spans   int
		failure string
		lost    uint64
	}{
		{"a false length", []string{get, "$2000000000\r\nshort"}, 1, "connection_closed", 0},
		{"a false count", []string{get, "*2000000000\r\n+short\r\n"}, 1, "connection_closed", 0},
		{"nonsense, and then a fresh start", []string{get, "?\r\n", get, "+OK\r\n"}, 1, "", 1},
		{"nonsense in a pipeline", []string{get + get, "?\r\n", get, "+OK\r\n"}, 0, "", 2},
		{"replies are turned off", []string{redisArray("*", "CLIENT", "REPLY", "SKIP") + get + get, "+OK\r\n"}, 0, "", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			sc := script{ClosesFirst: server}
			for i, data := range c.bursts {
				sc.Bursts = append(sc.Bursts, burst{From: i % 2, Data: []byte(data), Whole: true})
			}
			rec := needStage(t).run(t, sc)
			o := rec.correlated(t)
			if got := o.spans[client]; len(got) != c.spans || rec.lost+o.lost != c.lost || len(got) > 0 && got[0]["error.type"] != c.failure {
				t.Errorf("%d calls are lost, and the spans are %q", rec.lost+o.lost, got)
			}
		})
	}
}
