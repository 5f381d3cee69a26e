package httpconv

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/conf"
)

// api is what a request's headers show HTTP to be carrying.
type api uint8

const (
	connect api = iota + 1
	grpcWeb
	elasticsearch
	s3
	sqs

	// copies is added for S3.
	copies api = 0x80
)

const s3Scope = "/s3/aws4_request"

func hasPrefix(p []byte, word string) bool { return len(p) >= len(word) && is(p[:len(word)], word) }

func apiOfType(contentType []byte) api {
	switch {
	case hasPrefix(contentType, "application/connect+"):
		return connect
	case hasPrefix(contentType, "application/grpc-web"):
		return grpcWeb
	case hasPrefix(contentType, "application/vnd.elasticsearch+"):
		return elasticsearch
	}
	return 0
}

// shortestSign is the length of the shortest line that noteAPI knows.
const shortestSign = len("X-Amz-Copy-Source:b/k")

// noteAPI takes a header's line. Nothing of a signature is kept.
func (h *Head) noteAPI(line []byte) {
	switch string([]byte{line[0] | 0x20, line[1] | 0x20}) {
	case "co", "x-", "au":
	default:
		return
	}
	name, value, _ := cut(line, ':')
	switch value = trim(value); {
	case is(name, "content-type"):
		if h.api&^copies == 0 {
			h.api |= apiOfType(value)
		}
	case is(name, "connect-protocol-version"):
		h.api = connect
	case is(name, "x-elastic-client-meta"):
		h.api = elasticsearch
	case is(name, "x-amz-copy-source"):
		h.api |= copies
	case is(name, "x-amz-target") && bytes.HasPrefix(value, []byte("AmazonSQS.")):
		h.api, h.action = sqs, value[len("AmazonSQS."):]
	case is(name, "authorization") && bytes.Contains(value, []byte(s3Scope)):
		h.api = h.api&copies | s3
	}
}

// addAPI adds what the request is beyond HTTP, and returns the span's name, if there is such a thing.
func (d *Describer) addAPI(b *attrs.Builder, h *Head, t *target) (title string) {
	if h.api == 0 && len(t.query) == 0 && !bytes.HasPrefix(t.path, []byte("/twirp/")) {
		return ""
	}
	path, query := string(t.path), string(t.query)
	twirp, isTwirp := strings.CutPrefix(path, "/twirp/")
	switch kind := h.api &^ copies; {
	case h.targetCut || d.Paths == conf.PathsAsRoutes:
		return ""
	case kind == connect, kind == 0 && string(h.method) == "GET" && slices.Contains(strings.Split(query, "&"), "connect=v1"):
		return addRPC(b, "connectrpc", lastTwo(path))
	case kind == grpcWeb:
		return addRPC(b, "grpc", lastTwo(path))
	case kind == 0 && isTwirp && string(h.method) == "POST":
		return addRPC(b, "twirp", twirp)
	case kind == elasticsearch:
		return addSearch(b, string(h.method), path)
	case kind == sqs && letters.spells(h.action) && len(h.action) <= 64:
		return addAWS(b, "SQS", string(h.action))
	case kind == s3, strings.Contains(query, strings.ReplaceAll(s3Scope, "/", "%2F")):
		return addS3(b, h, t)
	}
	return ""
}

var letters = newAlphabet(alphanumeric)

// lastTwo leaves out the prefix under which a service is mounted.
func lastTwo(path string) string {
	last := max(strings.LastIndexByte(path, '/'), 0)
	return path[strings.LastIndexByte(path[:last], '/')+1:]
}

func addRPC(b *attrs.Builder, system, method string) string {
	if !IsMethod([]byte(method)) || HasToken([]byte(method)) || strings.Contains(method, attrs.Redacted) {
		return ""
	}
	b.Const(attrs.RPCSystem, system)
	b.Text(attrs.RPCMethod, []byte(method))
	return method
}

func addAWS(b *attrs.Builder, service, action string) string {
	if b.Const(attrs.RPCSystem, "aws-api"); action == "" {
		return service
	}
	b.Text(attrs.RPCMethod, []byte(service+"/"+action))
	return service + "." + action
}

var (
	// s3Actions are by the method, what the path names, and the parameters that matter.
	s3Actions = map[string]string{
		"GET object": "GetObject", "HEAD object": "HeadObject", "PUT object": "PutObject", "DELETE object": "DeleteObject",
		"PUT object copy": "CopyObject", "POST object uploads": "CreateMultipartUpload", "PUT object partNumber uploadId": "UploadPart",
		"PUT object copy partNumber uploadId": "UploadPartCopy", "POST object uploadId": "CompleteMultipartUpload",
		"DELETE object uploadId": "AbortMultipartUpload", "GET object uploadId": "ListParts",
		"GET bucket": "ListObjects", "GET bucket list-type": "ListObjectsV2", "HEAD bucket": "HeadBucket", "PUT bucket": "CreateBucket",
		"DELETE bucket": "DeleteBucket", "POST bucket delete": "DeleteObjects", "GET service": "ListBuckets",
	}
	s3Options = []string{"", "x-id", "versionId", "prefix", "delimiter", "marker", "max-keys", "encoding-type", "continuation-token", "start-after", "fetch-owner"}
)

func addS3(b *attrs.Builder, h *Head, t *target) string {
	host := string(parseAuthority(h.host).host)
	first, key, _ := strings.Cut(strings.TrimPrefix(string(t.path), "/"), "/")
	bucket, _, inHost := strings.Cut(strings.Replace(host, ".s3-", ".s3.", 1), ".s3.")
	var level string
	switch inPath := !strings.Contains(host, ".") || strings.HasPrefix(host, "s3.") || parseClient([]byte(host)).IsValid(); {
	case inHost:
		level = map[bool]string{true: "bucket", false: "object"}[first == ""]
	case inPath:
		bucket, level = first, map[bool]string{true: "bucket", false: "object"}[key == ""]
		if first == "" {
			level = "service"
		}
	default: // Either may name the bucket.
		bucket, level = "", map[bool]string{false: "object"}[key == ""]
	}
	if bucket != "" {
		b.Text("aws.s3.bucket", []byte(bucket))
	}
	var parameters []string
	for pair := range strings.SplitSeq(string(t.query), "&") {
		name, _, _ := strings.Cut(pair, "=")
		if !slices.Contains(s3Options, name) && !strings.HasPrefix(name, "X-Amz-") && !strings.HasPrefix(name, "response-") {
			parameters = append(parameters, name)
		}
	}
	if h.api&copies != 0 {
		parameters = append(parameters, "copy")
	}
	slices.Sort(parameters)
	return addAWS(b, "S3", s3Actions[strings.Join(append([]string{string(h.method), level}, parameters...), " ")])
}

var (
	searchEndpoints = []string{"search", "msearch", "bulk", "count", "mget", "update", "create", "update_by_query", "delete_by_query", "reindex"}
	documentActions = map[string]string{"GET": "get", "HEAD": "exists", "PUT": "index", "POST": "index", "DELETE": "delete"}
)

func addSearch(b *attrs.Builder, method, path string) string {
	const system = "elasticsearch"
	b.Const("db.system.name", system)
	index, rest, _ := strings.Cut(path, "/_")
	action, rest, _ := strings.Cut(rest, "/")
	switch {
	case action == "doc":
		action = documentActions[method]
	case !slices.Contains(searchEndpoints, action) || rest != "" && action != "update" && action != "create":
		return ""
	}
	b.Text("db.operation.name", []byte(cmp.Or(action, attrs.Other)))
	if index = strings.TrimPrefix(index, "/"); index == "" || strings.Contains(index, "/") || len(index) > maxMethod {
		return cmp.Or(action, system)
	}
	b.Text("db.collection.name", []byte(index))
	return cmp.Or(action, system) + " " + strings.ToValidUTF8(index, "\ufffd")
}
