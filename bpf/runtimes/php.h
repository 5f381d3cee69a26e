// A worker of PHP-FPM runs one script at a time, which goes on after fastcgi_finish_request. So until it
// reads another request, it works for the one that it has answered.
#pragma once

#include "core/runners.h"

#define RUNS_PHP 9

INLINE u64 php_name(const struct conn *conn)
{
	return conn->messages.protocol ? current_thread() : 0;
}

GLOBAL int php_claim(u32 slot)
{
	struct work *w = find_work(slot);
	struct workload *load = w ? find_workload(w->pid, RUNNER_THREAD, current_thread()) : NULL;

	if (load && !load->count)
		w->claim = (struct claim){ .name = current_thread(), .source = SOURCE_THREAD, .known = true };
	return 0;
}

GLOBAL int php_serve(u32 slot)
{
	struct work *w = find_work(slot);

	if (w)
		forget_ended(w->pid, current_thread());
	return 0;
}
