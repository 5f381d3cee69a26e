// Changes that the agent makes to the state of a process or a connection, whose other fields are the
// kernel's.
#pragma once

#include "driver/endings.h"

enum command : u32 {
	// For the process whose ID is the subject.
	COMMAND_ASSIGN,
	COMMAND_LEAVE_TO_SDK,
	COMMAND_IDENTIFY,
	// For the connection whose socket is the subject.
	COMMAND_WITHDRAW,
	COMMAND_DROP,
	COMMAND_DROP_UNSELECTED,
};

struct order {
	u64 subject;
	enum command command;
	u32 group;
	// The process gets the key exe, unless an exec has replaced seen by now.
	struct exe seen, exe;
};

MAP(us_order, ARRAY, u32, struct order, 1);

// Returns whether the order applied. It is a socket filter only because 5.8 can run those on demand.
SEC("socket")
int us_control(struct __sk_buff *skb)
{
	struct order *order = bpf_map_lookup_elem(&us_order, &(u32){ 0 });

	if (!order)
		return false;
	if (order->command < COMMAND_WITHDRAW) {
		struct process *process = find_process(order->subject);

		if (!process)
			return false;
		if (order->command == COMMAND_ASSIGN)
			process->group = order->group;
		else if (order->command == COMMAND_LEAVE_TO_SDK)
			process->has_sdk = true;
		else if (process->exe.inode == order->seen.inode &&
			 process->exe.changed == order->seen.changed)
			process->exe = order->exe;
		return true;
	}

	struct conn *conn = find_conn(order->subject);

	if (!conn || (order->command == COMMAND_DROP_UNSELECTED && find_process(conn->pid)))
		return false;
	inject_conn(conn)->joining = inject_conn(conn)->in_sockhash = inject_conn(conn)->wants_header = false;
	inject_conn(conn)->plan.kind = PLAN_NONE;
	if (order->command != COMMAND_WITHDRAW) {
		abort_requests(order->subject, conn, CAUSE_FRAMING_LOST, LOST_SWITCHED_OFF);
		drop_conn(order->subject);
	}
	return true;
}
