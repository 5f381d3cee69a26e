package golang

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/goexe"
)

// describe puts a program's offsets in the kernel's terms. writesFields says that HTTP/2 calls can be given a header.
func describe(e *goexe.Exe, r *bpf.UsRuntime, writesFields bool) {
	to, g := &r.Go, e.G
	to.Goid, to.ParentGoid, to.M, to.Curg, to.StackHi = g.Goid, g.ParentGoid, g.M, g.MCurg, g.StackHi
	to.StartPc, to.GoPc = g.StartPC, g.GoPC
	for i, code := range e.OwnCode {
		to.OwnCode[i].Start, to.OwnCode[i].Size = code.Start, code.Size
	}
	if s := e.GRPC; s != nil {
		to.GrpcSpawner.Start, to.GrpcSpawner.Size = s.Spawner.Start, s.Spawner.Size
	}
	if r := e.Routes; r != nil {
		to.RequestPattern, to.PatternText, to.RequestUri, to.RequestCtx = r.Pattern, r.Text, r.URI, r.Context
	}
	for kind, router := range e.Routers {
		if router != nil {
			to.Routers[kind].Code = router.Code
			for i, path := range []goexe.Path{router.Context, router.Seen, router.Text, router.Mark, router.Kind} {
				to.Routers[kind].Paths[i] = goPath(path)
			}
		}
	}
	if s := e.Server; s != nil {
		to.ServePc, to.ResponseRequest = uint32(s.Goroutine), s.ResponseRequest
		to.ConnDepth, to.ConnReader, to.ReaderConn = s.ConnDepth, s.ConnReader, s.ReaderConn
		to.ConnCancel, to.ConnCurReq, to.ResponseCancel = s.ConnCancel, s.ConnCurReq, s.ResponseCancel
	}
	if c := e.Client; c != nil {
		to.ConnWriter, to.WriterBuf, to.Request, to.RequestCtx = c.ConnWriter, c.WriterBuf, c.Request, c.RequestCtx
		to.WriterN = c.WriterN
	}
	if tls := e.TLS; tls != nil {
		to.TlsConn, to.TlsReadConn = tls.Conn, tls.ReadConn
	}
	if k := e.Kafka; k != nil {
		to := &to.Kafka
		to.Topics, to.Partitions, to.Records = k.Topics, k.Partitions, k.Records
		to.FetchSize, to.TopicSize, to.PartitionSize = k.FetchSize, k.TopicSize, k.PartitionSize
		to.Topic, to.Partition, to.Offset, to.Timestamp, to.Headers = k.Topic, k.Partition, k.Offset, k.Timestamp, k.Headers
	}
	for stack, s := range streamsOf(e) {
		if s == nil {
			continue
		}
		to := &to.Streams[stack]
		to.ServeConn, to.ServeId, to.ServeContext = goPath(s.ServeConn), goPath(s.ServeID), goPath(s.ServeContext)
		to.ServePath, to.ServePathLen = goPath(s.ServePath), goPath(s.ServePathLen)
		to.CallContext, to.CallKey = goPath(s.CallContext), goPath(s.CallKey)
		to.WriteKey, to.WriteId = goPath(s.WriteKey), goPath(s.WriteID)
		to.WritePath, to.WritePathLen = goPath(s.WritePath), goPath(s.WritePathLen)
		if t := s.ServeTables; t != nil {
			to.ServeEncoder, to.ServeDecoder = goPath(t.Encoder), goPath(t.Decoder)
		}
		if t := s.WriteTables; t != nil {
			to.ClientEncoder, to.ClientDecoder, to.ClientConn, to.ClientKey = goPath(t.Encoder), goPath(t.Decoder), goPath(t.Conn), goPath(t.Key)
		}
		if f := s.Frame; f != nil && writesFields {
			r.Go.WritesFields = 1
			to.FrameConn, to.FrameBytes, to.FrameLen, to.FrameSink = goPath(f.Conn), goPath(f.Bytes), goPath(f.Len), goPath(f.Sink)
			to.FrameWriter, to.FrameBuffer, to.FrameRoom = goPath(f.Writer), goPath(f.Buffer), goPath(f.Room)
			to.FrameBatch, to.FrameUsed = goPath(f.Batch), goPath(f.Used)
		}
	}
}

func streamsOf(e *goexe.Exe) [bpf.UsGoStackGO_STACKS]*goexe.Streams {
	return [...]*goexe.Streams{
		bpf.UsGoStackGO_GRPC: e.GRPC, bpf.UsGoStackGO_HTTP2: e.HTTP2, bpf.UsGoStackGO_XNET_HTTP2: e.XNetHTTP2,
	}
}

func goPath(p goexe.Path) bpf.UsGoPath {
	path := bpf.UsGoPath{Arg: p.Arg}
	path.Hops = uint8(copy(path.Offsets[:], p.Offsets))
	return path
}
