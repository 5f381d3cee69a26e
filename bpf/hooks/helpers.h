// Hears the helpers in Node, JVM and .NET processes.
//
// A helper speaks by writing to /dev/null, which it has opened with O_DSYNC. No program has a use for that
// flag there, so bytes that an application throws away are never taken for a message.
#pragma once

#include "conn/files.h"
#include "driver/driver.h"
#include "runtimes/helpers/messages.h"

#define O_DSYNC 010000
#define NULL_DEVICE (1 << 20 | 3)

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct inode___helpers {
	u32 i_rdev;
};

#pragma clang attribute pop

INLINE bool is_helper_channel(u64 file)
{
	return (FIELD(file, file, f_flags) & O_DSYNC) &&
	       FIELD(inode___helpers, FIELD(file, file, f_inode), i_rdev) == NULL_DEVICE;
}

// Called as the current process writes len bytes at base to a helper's channel.
INLINE void on_helper_message(u32 slot, struct work *w, u64 base, u64 len)
{
	w->cursor = (struct cursor){ .base = base, .len = len };

	enum direction direction = hear_helper(slot);

	base = w->cursor.base;
	len = w->cursor.len;
	if (direction == DIR_NONE || (direction == DIR_OUT && !drive_sending(slot, w)))
		return;
	w->left = len;
	w->skip = 0;
	w->cursor = (struct cursor){ .base = base, .len = len };
	if (direction == DIR_OUT)
		drive_sent(slot, w);
	else
		drive_received(slot, w);
}
