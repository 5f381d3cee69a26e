// What the programs and the agent share. The Go side of these types is generated.
#pragma once

#include "lib/base.h"
#include "lib/go_layout.h"

// Bits of load_settings.propagators.
enum propagator : u8 {
	PROPAGATE_TRACECONTEXT = 0x01,
	PROPAGATE_BAGGAGE = 0x02,
	PROPAGATE_B3 = 0x04,
	PROPAGATE_B3MULTI = 0x08,
	PROPAGATE_JAEGER = 0x10,
};

// Fixed before the programs load.
struct load_settings {
	// The fence's cgroup ID, or 0.
	u64 fence;
	// The agent's PID namespace and its depth. All PIDs that leave the kernel are of that namespace.
	u64 pid_namespace;
	u32 pid_level;
	u32 agent_pid;
	// Where a task's user registers lie in its kernel stack.
	u32 regs_offset;
	u32 ring_size;
	// Whether ioctl(FIONREAD) is wrong on a socket that is in the sockhash.
	bool fionread_broken;
	// The carriers that may be used.
	bool header, option;
	// Whether a process stops being selected when it changes its cgroup, or is born in another than its
	// parent.
	bool by_cgroup;
	// The formats that are written. Of those that a request has, the one of highest rank counts; 0 is not
	// read.
	u8 propagators, w3c_rank, b3_rank, jaeger_rank;
	// Kernel memory is read without a helper, so one field costs less than any call.
	bool direct_reads;
	// Always false, which the verifier knows and the compiler does not.
	bool never;
};

volatile const struct load_settings settings;

// What the agent can change while the programs run.
struct policy {
	// Hooks come and go one by one, and some without the others would report nonsense. So traffic is
	// followed only while this is set.
	bool running;
	// What selects a process, besides the agent and a fork.
	bool everything, watch_execs, watch_ports;
	// No byte is changed.
	bool no_injection;
	// Context counts only if it comes from a network in us_trusted.
	bool distrusts;
	// The agent wants the heads of HTTP/1 responses.
	bool response_heads;
	// Some group has a sampler other than the default; some group has rules.
	bool samples, has_rules;
	// The only request in flight may be taken for a call's parent.
	bool guesses;
	// Helpers add a header to messages for queues.
	bool message_headers;
	// See protocols/bodies.h.
	bool bodies;
	// A bit for the first letter of each header that a rule tests, by its low five bits.
	u32 tested_letters;
};

MAP(us_policy, ARRAY, u32, struct policy, 1);

enum event_kind : u8 {
	EVENT_FRAGMENT = 1,
	EVENT_REQUEST,
	EVENT_RESPONSE,
	EVENT_ABORT,
	EVENT_CONNECT_FAILED,
	EVENT_BLOCK,
	EVENT_RESET,
	EVENT_PATH,
	EVENT_ROUTE,
	EVENT_RESPONSE_HEAD,
	EVENT_TABLE,
	EVENT_FIELDS,
	EVENT_STATEMENT,
	EVENT_BODY,
	EVENT_PREAMBLE,
	// The kinds from here to the next are those of lib/message_event.h.
	EVENT_MESSAGES = 16,
	// See request/operations.h.
	EVENT_OPERATION_BEGINS = 24,
	EVENT_OPERATION_GOES_ON,
	EVENT_OPERATION_ENDS,

	EVENT_FORK = 32,
	EVENT_EXEC,
	EVENT_JOIN,
	EVENT_EXIT,

	// A Go process made a call whose parent only the goroutine-creation probe could have found.
	EVENT_NEEDS_PROBE = 64,
	// A process asked for FIONREAD, so its sockets must be withdrawn.
	EVENT_ASKED_FIONREAD,
	// A process has mapped a TLS library, or used TLS for the first time.
	EVENT_USES_TLS,
	// A process's runtime has got far enough to be inspected.
	EVENT_RUNTIME_READY,
	// A process has begun to listen on a TCP port.
	EVENT_LISTENS,
};

enum protocol : u8 {
	PROTOCOL_TCP = 1,
	PROTOCOL_HTTP,
	PROTOCOL_HTTP2,
	PROTOCOL_GRPC,
};

enum role : u8 {
	ROLE_SERVER = 1,
	ROLE_CLIENT
};

enum cause : u8 {
	CAUSE_SOCKET_ERROR = 1,
	CAUSE_PEER_CLOSED,
	CAUSE_LOCAL_CLOSED,
	CAUSE_FRAMING_LOST
};

enum source : u8 {
	SOURCE_NONE,
	SOURCE_HEADER,
	SOURCE_SAME_NODE,
	SOURCE_TCP_OPTION,
	SOURCE_THREAD,
	SOURCE_GOROUTINE,
	SOURCE_GO_CONTEXT,
	SOURCE_FORWARDED_HEADER,
	SOURCE_APPLICATION,
	SOURCE_PYTHON_TASK,
	SOURCE_HELPER,
	SOURCE_PROXY,
	SOURCE_PARENT_PROCESS,
	SOURCE_GUESSED,
	SOURCE_GUESSED_PROCESS,
	SOURCE_TASK,
};

// What a call's context has left with.
enum carrier : u8 {
	// It is no HTTP call.
	CARRIER_UNKNOWN,
	CARRIER_NONE,
	CARRIER_INSERTED,
	CARRIER_REWRITTEN,
	CARRIER_PROBE,
	CARRIER_HELPER,
	CARRIER_APPLICATION,
	CARRIER_OPTION,
};

enum loss : u32 {
	// Requests that will have no span.
	LOST_RING_FULL,
	LOST_FRAMING,
	LOST_CLOSE_UNSEEN,
	LOST_MAP_FULL,
	LOST_SWITCHED_OFF,
	LOST_SOCKET_UNKNOWN,
	// Faults.
	FAULT_MAP_FULL,
	FAULT_FRAMING,
	FAULT_UNREADABLE,
	FAULT_BUSY,
	FAULT_SOCKHASH,
	FAULT_INJECT,
	FAULT_PROCESS_EVENT,
	FAULT_CARRIED_CUT,
	LOSS_KINDS,
};

#define FLAG_SAMPLED 0x01
#define FLAG_RANDOM 0x02
// The trace was started in the place of one that was not trusted.
#define FLAG_RESTARTED 0x20
// The caller has left the sampling decision open, as B3 allows.
#define FLAG_UNDECIDED 0x40
#define FLAG_DEBUG 0x80

// A span's place in its trace. The bytes of each ID are in the order in which they are printed.
struct context {
	u64 trace[2];
	u64 id, parent;
	u8 flags;
	enum source source;
	// For a call: a bit for each enum carried_kind that it has a header for already.
	u8 has_own;
	// The request came with what carried names, which so ends with it.
	bool owns_carried;
	// The key in us_carried of the trace's tracestate and baggage, or 0.
	u32 carried;
};

// Starts every event about traffic, and is the whole of an abort or a reset.
struct traffic_event {
	enum event_kind kind;
	enum cause cause;
	u16 status;
	u32 pid;
	u64 time;
	u64 sk;
	u32 generation;
	u32 seq;
	// An errno, the code of a reset, or where a piece lies in its body.
	u32 error;
	union {
		// For a fragment or a request: where its data lies in the head.
		u16 offset;
		// For a response, an abort or a reset: that of request seq.
		enum carrier carrier;
	};
	u16 len;
	// For TCP, as a request begins or ends: the least round trip, and the socket's total so far.
	u32 rtt_us, retransmissions;
};

// Each size and each duration is one more than its value, or 0 if that is not known.
struct response_event {
	struct traffic_event traffic;
	u64 request_size, response_size;
	// For HTTP/1: when the response began, and how long the server's thread ran and waited to run.
	u64 first_byte;
	u32 cpu_us, cpu_wait_us;
};

struct endpoints {
	// An IPv4 address fills the first four bytes.
	u8 local[16], remote[16];
	u16 local_port, remote_port;
	u8 family;
	// The length of a Unix socket's path, which follows the event's data.
	u8 path_len;
	bool tls;
	u8 pad;
};

// What a request says of a connection that was picked up midway. See conn/position.h.
struct doubt {
	// If this is 0 there is no doubt.
	u8 flags;
	// Changes whenever the position has been found to be wrong, or has been sought anew.
	u8 slips;
	// How many more segments have gone to the server than have come back, or 0 if not a few.
	u8 excess;
};

#define DOUBT_UNPROVEN 0x01
// The client has bytes to read.
#define DOUBT_UNREAD 0x02

// Every event about traffic but a response, an abort and a reset. Data follows it.
struct request_event {
	struct traffic_event traffic;
	struct context context;
	struct endpoints endpoints;
	u64 began;
	enum protocol protocol;
	enum role role;
	// For HTTP/2: this piece's place among the header blocks of its direction.
	u16 serial;
	bool outgoing, first, last;
	// For all protocols but HTTP/2.
	struct doubt doubt;
	// The length of a request's tracestate, which comes last.
	u16 state_len;
	// For a client's first request: one more than the time that connecting took.
	u32 connect_us;
};

struct process_event {
	enum event_kind kind;
	bool selected;
	u8 pad[2];
	u32 pid;
	u64 time;
	u32 parent;
	u8 comm[16];
	u8 pad2[4];
};

// Finds an executable by what stat and the kernel's inode agree on, also under overlayfs and btrfs, where
// device numbers differ. The agent compares the content, and gives the process another key if need be.
struct exe {
	u64 size;
	u32 inode, modified_sec, modified_nsec;
	// The seconds of its ctime XOR the nanoseconds.
	u32 changed;
};

// Each runtime registers its number. See driver/runtimes.h.
enum runtime_model : u8;

// What the agent has found out about an executable.
struct runtime {
	struct go_layout go;
	enum runtime_model model;
	// Its sockets may be added to the sockhash, for header insertion.
	bool header;
	// It never blocks on a socket; it never lets OpenSSL set TCP_ULP on one.
	bool evented, no_kernel_tls;
	// Its event loop copes with an event for a descriptor that it has closed.
	bool survives_borrowing;
	// Set by the kernel, for good.
	bool asked_fionread;
};

// Why a plaintext call got no header, although its process may have one.
enum withheld : u8 {
	WITHHELD_NEW_DESTINATION = 0x01,
	WITHHELD_BLOCKS = 0x02,
	WITHHELD_NO_CALLBACKS = 0x04,
};

// A selected process. The agent inserts it zeroed; only the kernel changes it.
struct process {
	// Its key in us_exes.
	struct exe exe;
	// Tells apart processes that had the same PID.
	u32 life;
	// Server requests in flight.
	s32 serving;
	// Server requests that it has begun.
	u32 served;
	// It has accepted a CONNECT, so what it sends may be someone else's bytes.
	bool tunnels;
	bool needs_spawn_probe;
	// A ServeMux may have matched what its server's own Request does not show.
	bool needs_mux_probe;
	enum withheld withheld;
	bool uses_tls;
	// It exports spans of its own, so its calls get no context.
	bool has_sdk;
	// A thread of it that makes calls has left a request that it read to another thread.
	bool hands_off;
	// A call has been made on a thread that may work for other requests than the one that it read.
	bool shares_threads;
	// Its main thread has read a request while an earlier connection was still open.
	bool main_loops;
	// Its key in us_groups.
	u16 group;
	u8 pad[2];
	// The socket of the latest request that its main thread has read.
	u64 last_served;
};

// Puts the types that no map holds into the object's BTF, from which the Go types are made.
const union {
	struct request_event request;
	struct response_event response;
	struct process_event process;
	enum loss loss;
	enum go_stack stack;
	enum propagator propagator;
} shared_types SEC(".rodata.types");
