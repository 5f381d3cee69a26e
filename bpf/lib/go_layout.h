// What the agent has found out about a Go program.
#pragma once

#include "lib/base.h"

// Leads from an argument register to a value, by loading the word at each offset in turn.
struct go_path {
	u8 arg, hops;
	u16 offsets[5];
};

// One implementation of HTTP/2 in Go.
struct go_streams {
	struct go_path serve_conn, serve_id, serve_context, serve_path, serve_path_len;
	struct go_path call_context, call_key;
	struct go_path write_key, write_id, write_path, write_path_len;
	struct go_path frame_conn, frame_bytes, frame_len, frame_sink;
	struct go_path frame_writer, frame_buffer, frame_room, frame_batch, frame_used;
	struct go_path serve_encoder, serve_decoder, client_encoder, client_decoder, client_conn, client_key;
};

enum go_stack : u32 {
	GO_GRPC,
	GO_HTTP2,
	GO_XNET_HTTP2,
	GO_STACKS
};

// As goexe.RouterKind.
enum go_router_kind : u32 {
	GO_SERVE_MUX,
	GO_GORILLA,
	GO_GIN,
	GO_ECHO4,
	GO_ECHO5,
	GO_CHI,
	GO_ROUTERS
};

// A power of two, so that a mask bounds an index for the verifier.
#define ROUTER_SLOTS 8

enum router_path : u32 {
	ROUTER_CONTEXT,
	ROUTER_SEEN,
	ROUTER_TEXT,
	ROUTER_MARK,
	ROUTER_KIND,
	ROUTER_PATHS
};

struct go_router {
	// Where its probe is, as in a code_range; or 0.
	u32 code;
	struct go_path paths[ROUTER_PATHS];
};

// Some of a program's code. The start counts from that of all of it.
struct code_range {
	u32 start, size;
};

#define MAX_OWN_CODE 32

// Bits that describe a call in a loop of the program's own code.
enum job_site : u8 {
	// The loop takes from a channel or from under a lock, so a goroutine that was started for it is a
	// worker.
	JOB_TAKEN = 0x01,
	// The call is of a closure that may have been taken so, whichever goroutine runs the loop.
	JOB_RUN = 0x02,
};

// As goexe.Kafka.
struct go_kafka {
	u32 topics, partitions, records, fetch_size, topic_size, partition_size;
	u32 topic, partition, offset, timestamp, headers;
};

// Offsets in a Go program. probes/internal/goexe explains each. Those of a part that is absent are 0.
struct go_layout {
	u32 goid, parent_goid, m, curg, stack_hi, start_pc, go_pc;
	u32 serve_pc, conn_depth, conn_reader, reader_conn, conn_cancel, conn_cur_req, response_cancel;
	u32 response_request, request_pattern, request_uri, pattern_text;
	u32 conn_writer, writer_buf, writer_n, request, request_ctx;
	u32 tls_read_conn, tls_conn;
	// Whether us_go_field is loaded, and has a site in this program.
	u32 writes_fields;
	// What its entries in us_job_sites go by, or 0 if it has none; and all of their enum job_site bits.
	u32 jobs_key, job_sites;
	struct code_range own_code[MAX_OWN_CODE], grpc_spawner;
	struct go_kafka kafka;
	struct go_streams streams[GO_STACKS];
	struct go_router routers[ROUTER_SLOTS];
};
