package httpconv

import (
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func TestAPIsAreNamed(t *testing.T) {
	const signed = "Authorization: AWS4-HMAC-SHA256 Credential=key/20270101/here/s3/aws4_request, Signature=0"
	for _, c := range []struct{ line, headers, want string }{
		{"POST /a.B/C", "content-type: application/connect+json", "a.B/C"},
		{"GET /a.B/C?connect=v1&message=m", "", "a.B/C"},
		{"POST /a.B/C", "Content-Type: application/json", ""},
		{"POST /C", "Content-Type: application/grpc-web-text", ""},
		{"POST /twirp/a.B/C", "", "a.B/C"},
		{"GET /twirp/a.B/C", "", ""},
		{"POST /", "X-Amz-Target: AmazonSQS.SendMessage", "SQS.SendMessage"},
		{"POST /", "X-Amz-Target: AmazonSQS.<script>", ""},
		{"GET /key", "Host: b.s3.here.amazonaws.com|" + signed, "S3.GetObject"},
		{"GET /b?list-type=2&prefix=p", "Host: s3.here.amazonaws.com|" + signed, "S3.ListObjectsV2"},
		{"GET /", "Host: minio:9000|" + signed, "S3.ListBuckets"},
		{"GET /either", "Host: files.example.com|" + signed, "S3"},
		{"GET /b/key?acl", "Host: minio|" + signed, "S3"},
		{"PUT /b/key?uploadId=u&partNumber=1", "Host: minio|X-Amz-Copy-Source: b/old|" + signed, "S3.UploadPartCopy"},
		{"GET /b/key?X-Amz-Credential=key%2Fhere%2Fs3%2Faws4_request", "Host: minio", "S3.GetObject"},
		{"GET /b/key", "Host: minio|" + strings.Replace(signed, "/s3/", "/es/", 1), ""},
		{"DELETE /books/_doc/1", "x-elastic-client-meta: es=8", "delete books"},
		{"POST /_bulk", "Content-Type: application/vnd.elasticsearch+x-ndjson", "bulk"},
		{"POST /_search/scroll", "x-elastic-client-meta: es=8", ""},
	} {
		var h Head
		var b attrs.Builder
		h.Parse([]byte(c.line + " HTTP/1.1\r\n" + strings.ReplaceAll(c.headers, "|", "\r\n") + "\r\n\r\n"))
		if _, got := new(Describer).Describe(&b, &h, span.Client, &event.Endpoints{}); got != c.want {
			t.Errorf("%s with %s is %q, want %q", c.line, c.headers, got, c.want)
		}
	}
}
