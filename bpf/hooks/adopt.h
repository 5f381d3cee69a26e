// The kernel's part as the agent adopts a socket that has connected: to give it the sockops callbacks, or to
// add it to the sockhash. See inject/joining.h.
#pragma once

#include "driver/endings.h"
#include "driver/membership.h"
#include "protocols/opening.h"

#define SOL_TCP 6
// Needs 6.12.
#define TCP_CALLBACKS 1008

enum adoption_step : u8 {
	// Says what a socket needs. The descriptor is an O_PATH one, which does not keep the socket open.
	ADOPT_SURVEY,
	// Says whether it may join, now that it is borrowed and its key reserved.
	ADOPT_PREPARE,
	ADOPT_CONFIRM,
	// Takes back the membership of one that has no callbacks to do so, if it will get no header.
	ADOPT_RELEASE,
};

// The input and the output of us_adopt.
struct adoption {
	u64 sk;
	u32 generation;
	// The process that has the socket, and the agent's own descriptor for it.
	u32 pid, fd;
	// What setting the callbacks gave, negated.
	u32 error;
	enum adoption_step step;
	// The kernel has asked for it. Otherwise it was found among the process's descriptors.
	bool asked;
	// What it needs, and that it cannot have it because it may not be borrowed.
	bool lacks_callbacks, joins, untouchable;
	u8 pad[3];
};

MAP(us_adoption, ARRAY, u32, struct adoption, 1);

struct sock___owned {
	void *sk_user_data;
} __attribute__((preserve_access_index));

// Returns the established TCP socket that a descriptor of the agent's names, or 0.
INLINE u64 established_socket(u32 fd)
{
	u64 socket = (u64)FIELD(file, file_of(fd), f_inode) - FIELD_OFFSET(socket_alloc, vfs_inode);
	u64 sk = (u64)FIELD(socket, socket, sk);

	return sk && (u64)FIELD(sock, sk, sk_socket) == socket && sock_transport(sk) == TRANSPORT_TCP &&
			       FIELD(sock_common, sk, skc_state) == BPF_TCP_ESTABLISHED
		       ? sk
		       : 0;
}

INLINE bool is_accepted(u64 sk)
{
	return socket_role(sk, TRANSPORT_TCP, false) == ROLE_SERVER;
}

INLINE u32 callbacks_for(u64 sk)
{
	return is_accepted(sk) ? SERVER_CALLBACKS : CLIENT_CALLBACKS;
}

// Whether a client's socket may join before it is known what it carries, as it would have when it connected.
// conn may be NULL.
INLINE bool joins_unseen(u64 sk, const struct conn *conn, u32 pid, const struct runtime *runtime)
{
	if (conn && (conn->dialed || conn->ciphertext || conn->protocol || conn->mode == MODE_IGNORED ||
		     inject_conn(conn)->in_sockhash || inject_conn(conn)->no_injection))
		return false;
	// One that has yet to send may be about to be set up for something else.
	return !is_accepted(sk) && FIELD(tcp_sock, sk, data_segs_out) && is_evented_at_rest(sk, runtime) &&
	       may_get_header(pid);
}

INLINE struct conn *conn_of_adoption(const struct adoption *adoption)
{
	struct conn *conn = find_conn(adoption->sk);

	return conn && conn->generation == adoption->generation ? conn : NULL;
}

INLINE bool wants_to_join(const struct adoption *adoption, const struct runtime *runtime)
{
	struct conn *conn = conn_of_adoption(adoption);
	u64 sk = adoption->sk;

	// Another sockmap user would keep our program on the socket for as long as it holds that.
	if (FIELD(sock___owned, sk, sk_user_data))
		return false;
	if (!adoption->asked)
		return joins_unseen(sk, conn, adoption->pid, runtime);
	return conn && inject_conn(conn)->joining && may_join(sk, conn) && may_get_header(adoption->pid);
}

INLINE bool survey(struct adoption *adoption, const struct runtime *runtime)
{
	u64 sk = adoption->sk = established_socket(adoption->fd);

	if (!sk)
		return false;
	adoption->generation = sock_generation(sk);
	adoption->lacks_callbacks = !adoption->asked && !(callbacks_of(sk) & callbacks_for(sk) &
							  (SEND_CALLBACK | SERVER_CALLBACKS));
	adoption->joins = wants_to_join(adoption, runtime);
	adoption->untouchable = !may_borrow(sk, runtime);
	return adoption->lacks_callbacks || adoption->joins;
}

INLINE bool prepare(struct adoption *adoption, const struct runtime *runtime)
{
	u64 sk = adoption->sk;

	if (established_socket(adoption->fd) != sk || sock_generation(sk) != adoption->generation ||
	    !wants_to_join(adoption, runtime))
		return false;
	if (adoption->asked)
		return true;
	open_conn(sk, adoption->generation);

	struct conn *conn = conn_of_adoption(adoption);

	if (!conn)
		return false;
	conn->pid = adoption->pid;
	inject_conn(conn)->waiting = WAITS_IN_LOOP;
	inject_conn(conn)->wants_header = inject_conn(conn)->stays = inject_conn(conn)->joining = true;
	return true;
}

// Until now no plan was made for it, which a write that passed the sk_msg program by would have left behind.
INLINE bool confirm(struct conn *conn)
{
	if (!conn || !inject_conn(conn)->joining)
		return false;
	inject_conn(conn)->in_sockhash = true;
	inject_conn(conn)->joining = false;
	return true;
}

INLINE bool release(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn || !inject_conn(conn)->in_sockhash || plans_header(conn) ||
	    (inject_conn(conn)->wants_header && !sock_blocks(sk)))
		return false;
	inject_conn(conn)->in_sockhash = false;
	return true;
}

// Returns whether the agent is to go on. It is a socket filter only because 5.8 can run those on demand.
SEC("socket")
int us_adopt(struct __sk_buff *skb)
{
	struct adoption *adoption = bpf_map_lookup_elem(&us_adoption, &(u32){ 0 });

	if (!adoption)
		return false;
	if (adoption->step == ADOPT_CONFIRM)
		return confirm(conn_of_adoption(adoption));
	if (adoption->step == ADOPT_RELEASE)
		return release(adoption->sk);

	struct runtime *runtime = running() ? current_runtime(adoption->pid) : NULL;

	if (!runtime)
		return false;
	return adoption->step == ADOPT_SURVEY ? survey(adoption, runtime) : prepare(adoption, runtime);
}

// The agent asks for the peer of the socket that it has surveyed. Of the hooks that may set an option, this
// one changes nothing for other callers. It runs only for a socket whose cgroup has the sockops programs too.
INLINE int give_callbacks(struct bpf_sock_addr *peer)
{
	struct adoption *adoption = bpf_map_lookup_elem(&us_adoption, &(u32){ 0 });
	u64 sk = address_of(peer->sk);

	if (!adoption || adoption->sk != sk || task_pid(bpf_get_current_task()) != settings.agent_pid)
		return 1;

	u32 callbacks = callbacks_of(sk) | callbacks_for(sk);

	adoption->error = -bpf_setsockopt(peer, SOL_TCP, TCP_CALLBACKS, &callbacks, sizeof(callbacks));
	adoption->lacks_callbacks = adoption->error;
	return 1;
}

SEC("cgroup/getpeername4")
int us_callbacks4(struct bpf_sock_addr *peer)
{
	return give_callbacks(peer);
}

SEC("cgroup/getpeername6")
int us_callbacks6(struct bpf_sock_addr *peer)
{
	return give_callbacks(peer);
}
