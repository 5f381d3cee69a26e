// Calls the runtimes that runtimes/registry.h lists.
#pragma once

#include "driver/numbers.h"
#include "driver/state.h"

#undef REGISTER_RUNTIME
#define REGISTER_RUNTIME(number, name, ...) RUNS_##name = number,

enum runtime_model : u8 {
	// Nothing says which request the running code works for.
	RUNS_UNKNOWN,
	// Only the thread rule does.
	RUNS_THREADS,
#include "runtimes/registry.h"
};

#undef REGISTER_RUNTIME
#define REGISTER_RUNTIME(number, name, ...) [number] = { __VA_ARGS__ },

// A number that is taken twice does not compile.
static const struct runtime_ops runtimes[NUMBERS] = {
	[RUNS_THREADS] = { .traits = 0 },
#include "runtimes/registry.h"
};

#undef REGISTER_RUNTIME
#define REGISTER_RUNTIME(number, name, ...)

#define ASK_ONE(n, op, ...) runtimes[n].op &&model_ == n ? runtimes[n].op(__VA_ARGS__):
#define TELL_ONE(n, op, ...) runtimes[n].op ? runtimes[n].op(__VA_ARGS__) : (void)0,
#define ANY_ONE(n, op, ...) (runtimes[n].op && runtimes[n].op(__VA_ARGS__)) ||

// Calls an op of one runtime. If that has none, the result is otherwise.
#define ASK(model, otherwise, op, ...)                            \
	({                                                        \
		u8 model_ = (model);                              \
		EACH_NUMBER(ASK_ONE, op, __VA_ARGS__)(otherwise); \
	})
// These call an op of every runtime. The second stops at the first that says true.
#define TELL_ALL(op, ...) (EACH_NUMBER(TELL_ONE, op, __VA_ARGS__)(void) 0)
#define ANY_SAYS(op, ...) (EACH_NUMBER(ANY_ONE, op, __VA_ARGS__) false)

#define HAS_OP(n, op) (runtimes[n].op ? 1U << n : 0) |
#define HAS_TRAIT(n, trait) (runtimes[n].traits & (trait) ? 1U << n : 0) |

INLINE bool has_trait(enum runtime_model model, const u32 trait)
{
	return (EACH_NUMBER(HAS_TRAIT, trait) 0) >> model & 1;
}

INLINE bool names_requests(enum runtime_model model)
{
	return (EACH_NUMBER(HAS_OP, name) 0) >> model & 1;
}

INLINE bool tells_evented(enum runtime_model model)
{
	return (EACH_NUMBER(HAS_OP, is_evented) 0) >> model & 1;
}

INLINE enum runtime_model model_of(const struct runtime *runtime)
{
	return runtime ? runtime->model : RUNS_UNKNOWN;
}

INLINE enum runtime_model current_model(u32 pid)
{
	return model_of(current_runtime(pid));
}
