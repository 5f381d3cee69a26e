// What CPython code is going to do with a socket, as far as its frames tell.
#pragma once

#include "runtimes/python/frames.h"

// How far down the stack a library's function is looked for.
#define PYTHON_SOCKET_FRAMES 12

enum python_socket_name {
	PYTHON_NO_SOCKET_NAME,
	// In asyncio and aiohappyeyeballs: connects a socket for a transport.
	PYTHON_CONNECT_SOCK,
	// In http.client, and in the classes of urllib3 and botocore that derive from its plaintext one.
	PYTHON_SEND,
	PYTHON_HTTP_CONNECTION,
	// In urllib3.
	PYTHON_MAKE_REQUEST,
	PYTHON_TIMEOUT,
	PYTHON_NUMBER,
};

GLOBAL int python_socket_name(u64 address)
{
	u8 text[24] __attribute__((aligned(8))) = {};

	bpf_probe_read_user_str(text, sizeof(text), (void *)address);
	if (STARTS_WITH(text, "HTTPConnection\0") || STARTS_WITH(text, "AWSHTTPConnection\0"))
		return PYTHON_HTTP_CONNECTION;
	if (STARTS_WITH(text, "float\0") || STARTS_WITH(text, "int\0"))
		return PYTHON_NUMBER;
	return STARTS_WITH(text, "_connect_sock\0")   ? PYTHON_CONNECT_SOCK
	       : STARTS_WITH(text, "send\0")	      ? PYTHON_SEND
	       : STARTS_WITH(text, "_make_request\0") ? PYTHON_MAKE_REQUEST
	       : STARTS_WITH(text, "Timeout\0")	      ? PYTHON_TIMEOUT
						      : PYTHON_NO_SOCKET_NAME;
}

INLINE enum python_socket_name python_socket_type(u64 object)
{
	return python_socket_name(user_word(python_type(object) + PYTHON_TYPE_NAME));
}

// Leaves a located thread's cursor at the first of so many frames whose function has a name, or at 0.
GLOBAL int python_seek(u32 pid, u32 name, u32 frames)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());

	if (!layout || !thread)
		return false;
	thread->cursor = thread->frame;
#pragma nounroll
	for (u32 i = 0; i < PYTHON_SOCKET_FRAMES && i < frames && thread->cursor; i++) {
		u64 code = python_code(layout, thread->cursor);

		if (python_socket_name(user_word(code + layout->code_name) + layout->string_text) == name)
			return true;
		thread->cursor = user_word(thread->cursor + layout->frame_back);
	}
	return false;
}

// Whether the current thread connects a socket for an event loop's transport.
GLOBAL int python_connects_transport(u32 pid)
{
	return python_locate(pid) && python_seek(pid, PYTHON_CONNECT_SOCK, 4);
}

// Whether the current thread connects because it has a plaintext HTTP request to send.
GLOBAL int python_connects_to_send(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = located_thread(pid);

	return layout && thread && python_seek(pid, PYTHON_SEND, 5) &&
	       python_socket_type(python_local(layout, thread->cursor, 0)) == PYTHON_HTTP_CONNECTION;
}

// Returns where the values of an instance's attributes lie, in the order in which its class sets them.
INLINE u64 python_attributes(u32 version, u64 object)
{
	switch (9 + version) {
	case 9:
	case 10:
		return user_word(user_word(object + 16) + 40);
	case 11:
		return user_word(object - 32);
	case 12:
		return user_word(object - 24) + 1;
	default:
		return object + 24;
	}
}

// Says whether the current thread will have a timeout for the reply, as it has for the request that it
// writes. urllib3 sets another in between, and with none the socket blocks.
GLOBAL int python_reply_timeout(u32 pid)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);
	struct python_thread *thread = located_thread(pid);

	if (!python || !layout || !thread)
		return TIMEOUT_IN_DOUBT;
	if (!python_seek(pid, PYTHON_MAKE_REQUEST, PYTHON_SOCKET_FRAMES))
		return TIMEOUT_UNKNOWN;

	// It is the fifth argument in urllib3 1, and the eighth in 2. Its second attribute is for reads.
	u64 timeout = python_local(layout, thread->cursor, 4);

	if (python_socket_type(timeout) != PYTHON_TIMEOUT)
		timeout = python_local(layout, thread->cursor, 7);
	if (python_socket_type(timeout) != PYTHON_TIMEOUT)
		return TIMEOUT_IN_DOUBT;
	return python_socket_type(user_word(python_attributes(python->layout, timeout) + 8)) == PYTHON_NUMBER
		       ? TIMEOUT_KEPT
		       : TIMEOUT_IN_DOUBT;
}
