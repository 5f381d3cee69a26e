package otlp

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
)

const (
	protobufType = "application/x-protobuf"
	jsonType     = "application/json"
	maxRedirects = 5
	// idleTimeout is under the minute after which the Collector closes an idle connection.
	idleTimeout = 50 * time.Second
)

type httpTransport struct {
	client *http.Client
	url    *url.URL
	header http.Header
	gzip   bool
	// encode is nil for protobuf.
	encode encoding
}

func newHTTP(o *settings.Destination, userAgent string) *httpTransport {
	header := http.Header{"Content-Type": {protobufType}, "User-Agent": {userAgent}}
	encode := encodingOf(o)
	if encode != nil {
		header.Set("Content-Type", jsonType)
	}
	if o.Gzip {
		header.Set("Content-Encoding", "gzip")
	}
	for name, value := range o.Headers {
		header.Set(name, value)
	}
	return &httpTransport{url: o.URL, header: header, gzip: o.Gzip, encode: encode, client: &http.Client{
		CheckRedirect: checkRedirect,
		Transport: &http.Transport{
			Proxy: http.ProxyFromEnvironment, DialContext: dialBulk, TLSClientConfig: o.TLS, ForceAttemptHTTP2: true,
			TLSHandshakeTimeout: o.Timeout, MaxIdleConnsPerHost: maxInFlight, IdleConnTimeout: idleTimeout,
			MaxResponseHeaderBytes: maxResponse,
			// Without pings, a dead HTTP/2 connection is used until the kernel gives it up.
			HTTP2: &http.HTTP2Config{SendPingTimeout: idleTimeout},
		},
	}}
}

// checkRedirect refuses a redirect that would drop the spans, by turning into a GET, or that would hand the
// headers to another server.
func checkRedirect(next *http.Request, via []*http.Request) error {
	first := via[0].URL
	if next.Method != http.MethodPost || next.URL.Scheme != first.Scheme || next.URL.Host != first.Host || len(via) > maxRedirects {
		return http.ErrUseLastResponse
	}
	return nil
}

func (t *httpTransport) close() { t.client.CloseIdleConnections() }

func (t *httpTransport) send(ctx context.Context, request []byte) (receipt, *failure) {
	if t.encode != nil {
		encoded, f := t.encode.apply(request)
		if f != nil {
			return receipt{}, f
		}
		defer buffers.Put(encoded)
		request = *encoded
	}
	if t.gzip {
		c := compressors.Get().(*compressor)
		defer compressors.Put(c)
		request = c.compress(request)
	}
	body := &loan{data: request}
	defer body.end()

	req := &http.Request{
		Method: http.MethodPost, URL: t.url, Host: t.header.Get("Host"), Header: t.header.Clone(),
		ContentLength: int64(len(request)), Body: body.reader(),
		GetBody: func() (io.ReadCloser, error) { return body.reader(), nil },
	}
	resp, err := t.client.Do(req.WithContext(ctx))
	if err != nil {
		// Its wrapper quotes the URL, query and all.
		if wrapper, ok := errors.AsType[*url.Error](err); ok {
			err = wrapper.Err
		}
		return receipt{}, &failure{cause: err.Error(), reason: tally.Failed, retry: true}
	}
	defer resp.Body.Close()
	// The status has settled the outcome, so a body that breaks off is used as far as it goes.
	content, _ := io.ReadAll(io.LimitReader(resp.Body, maxResponse))
	return outcomeOf(resp, content)
}

func outcomeOf(resp *http.Response, content []byte) (receipt, *failure) {
	mediaType, _, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	f := &failure{cause: "HTTP " + resp.Status, reason: tally.Rejected}
	if resp.StatusCode/100 == 2 {
		switch mediaType {
		case protobufType:
			return readReceipt(content), nil
		case jsonType:
			return readJSONReceipt(content), nil
		case "text/html":
			f.cause, f.denied = f.cause+" with a web page: the endpoint is not a receiver", true
			return receipt{}, f
		}
		return receipt{}, nil
	}

	switch resp.StatusCode {
	case http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		f.reason, f.retry, f.throttle = tally.Failed, true, retryAfter(resp.Header.Get("Retry-After"))
	case http.StatusRequestEntityTooLarge:
		f.reason = tally.TooLarge
	case http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		f.unserved = true
	case http.StatusUnauthorized, http.StatusForbidden, http.StatusProxyAuthRequired:
		f.denied = true
	default:
		f.denied = resp.StatusCode/100 == 3 // a redirect that was not followed, as to a page for logging in
	}
	message := statusMessage(mediaType, content)
	if message != "" {
		f.cause += ": " + message
	}
	// The Collector's answer to a body over its limit.
	if resp.StatusCode == http.StatusBadRequest && saysTooLarge(message) {
		f.reason = tally.TooLarge
	}
	return receipt{}, f
}

// retryAfter reads a Retry-After header, which holds seconds or a date.
func retryAfter(value string) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return max(time.Until(date), 0)
	}
	return 0
}

// loan lends a buffer to net/http, which may go on reading a request's body after the response is in.
type loan struct {
	mu   sync.Mutex
	data []byte
}

// end makes every further read fail, so that the buffer can be reused.
func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.data = nil
}

func (l *loan) reader() io.ReadCloser { return io.NopCloser(&loanReader{loan: l}) }

type loanReader struct {
	*loan
	offset int
}

func (r *loanReader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.data == nil {
		return 0, io.ErrClosedPipe
	}
	n := copy(p, r.data[r.offset:])
	if r.offset += n; r.offset == len(r.data) {
		return n, io.EOF
	}
	return n, nil
}

var compressors = sync.Pool{New: func() any {
	writer, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // It fails only for an unknown level.
	return &compressor{writer: writer}
}}

type compressor struct {
	writer *gzip.Writer
	out    bytes.Buffer
}

// compress returns bytes that are valid until its next call.
func (c *compressor) compress(data []byte) []byte {
	c.out.Reset()
	c.writer.Reset(&c.out)
	_, _ = c.writer.Write(data) // A bytes.Buffer does not fail.
	_ = c.writer.Close()
	return c.out.Bytes()
}
