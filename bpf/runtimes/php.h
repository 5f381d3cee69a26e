// A worker of PHP-FPM runs one script at a time, which goes on after fastcgi_finish_request. So until it
// reads another request, it works for the one that it has answered.
#ifndef PHP_H
#define PHP_H

#include "runtimes/runtime.h"

INLINE u64 php_name(struct work *w, struct conn *conn)
{
	return conn->protocol ? current_thread() : 0;
}

GLOBAL int php_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);
	struct workload *load = w ? find_workload(w->pid, EXECUTION_THREAD, current_thread()) : NULL;

	USE(dialing);
	if (load && !load->count)
		*reference_of(w) = (struct reference){ .name = current_thread(),
						       .source = SOURCE_THREAD,
						       .known = true };
	return 0;
}

GLOBAL int php_serve(u32 slot)
{
	struct work *w = find_work(slot);

	if (w)
		forget_ended(w->pid, current_thread());
	return 0;
}

#endif

REGISTER_RUNTIME(9, PHP, .refer = php_refer, .has_read = php_serve, .name = php_name)
