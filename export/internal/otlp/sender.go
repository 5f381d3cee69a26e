package otlp

import (
	"cmp"
	"context"
	"encoding/base64"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/text"
)

const (
	firstBackoff = 250 * time.Millisecond
	maxBackoff   = 5 * time.Second
	// maxThrottle caps the pause that a receiver can ask for, so that one wrong date does not end all export.
	maxThrottle = 5 * time.Minute
	// maxResponse and maxCause bound the bytes of a response that are read, and those that are logged.
	maxResponse = 64 << 10
	maxCause    = 512
	// minSecret is the length under which a value is not taken for a secret: "1" is in any message.
	minSecret = 4
	// maxOvertaken is how often a request may be turned away while others get through. Then it is itself the cause.
	maxOvertaken = 10
)

// transport makes single attempts. Those that use the network make any number at once.
type transport interface {
	// send takes an export request in protobuf, and does not use it after it returns.
	send(ctx context.Context, request []byte) (receipt, *failure)
	close()
}

// failure is an attempt that the receiver did not accept.
type failure struct {
	// cause may quote the receiver, and so repeat a secret.
	cause string
	// reason is what the spans are counted as if this attempt is their last. Smaller requests may cure TooLarge.
	reason tally.Reason
	retry  bool
	// unserved is set if the receiver has no service for this signal, and denied if it does not let the agent in.
	unserved, denied bool
	// throttle is how long the receiver asked to be left alone.
	throttle time.Duration
}

// turnedAway reports whether the failure says nothing of the request, which may yet be taken once the receiver or the
// settings are mended.
func (f *failure) turnedAway() bool { return f.unserved || f.denied }

// explain returns the cause, with its remedy if one is known.
func (f *failure) explain() string {
	switch {
	case f.denied:
		return f.cause + " (check the credentials in the headers, and the endpoint)"
	case f.unserved:
		return f.cause + " (check the endpoint's port and path, and the protocol)"
	}
	return f.cause
}

// newTransport returns d's. It writes to stdout if that is where d is.
func newTransport(d *settings.Destination, version string, stdout io.Writer) (transport, error) {
	switch userAgent := "underspan/" + version + " (Go)"; {
	case d.Type == conf.File || d.Type == conf.Stdout:
		return newLines(d, stdout)
	case d.Protocol == settings.GRPC:
		return newGRPC(d, userAgent)
	default:
		return newHTTP(d, userAgent), nil
	}
}

// sender repeats attempts as OTLP says. It is safe for concurrent use.
type sender struct {
	transport transport
	timeout   time.Duration
	// draining is closed when shutdown starts. From then on, an impatient sender repeats nothing.
	draining  <-chan struct{}
	impatient bool
	// insistent is set if a request that was turned away is repeated too, which OTLP does not ask for.
	insistent bool
	// retrying, if set, is told why an attempt will be repeated.
	retrying func(cause string)
	secrets  *strings.Replacer
	// accepted counts the requests that were. problem is nil, or why the latest attempt failed.
	accepted atomic.Uint64
	problem  atomic.Pointer[string]

	mu sync.Mutex
	// resume is the time before which the receiver wants no request at all.
	resume time.Time
}

func newSender(d *settings.Destination, t transport, draining <-chan struct{}) *sender {
	return &sender{transport: t, timeout: d.Timeout, draining: draining, secrets: secretsOf(d)}
}

// deliver tries until the receiver gives a final answer or ctx ends. What it returns is fit for the log.
func (s *sender) deliver(ctx context.Context, request []byte) (receipt, *failure) {
	last := &failure{cause: "the receiver asked for a pause longer than the export timeout", reason: tally.Failed, retry: true}
	draining, accepted, overtaken := s.draining, s.accepted.Load(), 0
	for backoff := firstBackoff; s.awaitResume(ctx); {
		r, f := s.attempt(ctx, request)
		if f == nil {
			s.accepted.Add(1)
			s.problem.Store(nil)
			return receipt{r.rejected, s.loggable(r.message)}, nil
		}
		last, f.cause = f, s.loggable(f.cause)
		s.problem.Store(new(f.explain()))
		if s.insistent && f.turnedAway() {
			if now := s.accepted.Load(); now != accepted {
				accepted, overtaken = now, overtaken+1
			}
			f.retry = overtaken < maxOvertaken
		}
		if !f.retry {
			break
		}
		s.throttle(f.throttle)
		if (s.impatient || f.turnedAway()) && isClosed(s.draining) {
			break
		}
		if ctx.Err() == nil && s.retrying != nil {
			s.retrying(f.explain())
		}
		select {
		case <-time.After(backoff/2 + rand.N(backoff/2)):
			backoff = min(2*backoff, maxBackoff)
		case <-draining:
			// Shutdown has too little time for a long back-off.
			draining, backoff = nil, firstBackoff
		case <-ctx.Done():
		}
	}
	return receipt{}, last
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func (s *sender) attempt(ctx context.Context, request []byte) (receipt, *failure) {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	return s.transport.send(ctx, request)
}

func (s *sender) throttle(pause time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if until := time.Now().Add(min(pause, maxThrottle)); until.After(s.resume) {
		s.resume = until
	}
}

// awaitResume waits out any throttling, and reports whether there is still time for an attempt.
func (s *sender) awaitResume(ctx context.Context) bool {
	var giveUp <-chan struct{}
	if s.impatient {
		giveUp = s.draining
	}
	for ctx.Err() == nil {
		s.mu.Lock()
		wait := time.Until(s.resume)
		s.mu.Unlock()
		if wait <= 0 {
			return true
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		case <-giveUp:
			return false
		}
	}
	return false
}

func (s *sender) loggable(cause string) string {
	return text.Clip(s.secrets.Replace(cause), maxCause)
}

// secretsOf returns a Replacer that hides what o sends as credentials, for a receiver may quote them in
// its refusal. Words count singly too, as the token of "Bearer TOKEN" is often quoted alone.
func secretsOf(o *settings.Destination) *strings.Replacer {
	var secrets []string
	for _, value := range o.Headers {
		secrets = append(append(secrets, value), strings.Fields(value)...)
	}
	if o.URL != nil {
		for _, values := range o.URL.Query() {
			secrets = append(secrets, values...)
		}
		secrets = append(secrets, o.URL.RawQuery)
		if user := o.URL.User; user != nil {
			password, _ := user.Password()
			basic := base64.StdEncoding.EncodeToString([]byte(user.Username() + ":" + password))
			secrets = append(secrets, user.Username(), password, basic)
		}
	}
	// Of two that start alike, the Replacer takes the one listed first.
	slices.SortFunc(secrets, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
	var pairs []string
	for _, secret := range secrets {
		if len(secret) >= minSecret {
			pairs = append(pairs, secret, "REDACTED")
		}
	}
	return strings.NewReplacer(pairs...)
}
