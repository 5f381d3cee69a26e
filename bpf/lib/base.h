// What every file needs: integer types, helper declarations and a few macros.
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_core_read.h>
#include <bpf/bpf_endian.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;
typedef __s32 s32;
typedef __s64 s64;

#define INLINE static __always_inline

// The verifier checks a global function once, not once per call or per turn of a loop. Before 5.12 it can
// take only scalars and must return one, so state is passed by map key.
#define GLOBAL __attribute__((noinline))

// The compiler does not pass an argument that a global function ignores, and the verifier insists on it.
#define USE(argument) asm volatile("" : : "r"(argument))

#define EEXIST 17

// Masks an index in a way that the compiler cannot drop, for the verifier's sake.
#define BOUND(value, mask)                         \
	({                                         \
		u64 bounded_ = (value);            \
		asm volatile("" : "+r"(bounded_)); \
		bounded_ &(mask);                  \
	})

#define MAP(name, kind, key_type, value_type, entries) \
	struct {                                       \
		__uint(type, BPF_MAP_TYPE_##kind);     \
		__type(key, key_type);                 \
		__type(value, value_type);             \
		__uint(max_entries, entries);          \
	} name SEC(".maps")

// The same for a value whose type the agent has no use for.
#define OPAQUE_MAP(name, kind, key_type, value_type, entries) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__type(key, key_type);                        \
		__uint(value_size, sizeof(value_type));       \
		__uint(max_entries, entries);                 \
	} name SEC(".maps")

// Atomics that return a value or subtract need 5.12, so the result is dropped and the amount's sign is
// hidden.
#define ATOMIC_ADD(place, amount)                              \
	({                                                     \
		__typeof__(place) amount_ = (amount);          \
		asm volatile("" : "+r"(amount_));              \
		(void)__sync_fetch_and_add(&(place), amount_); \
	})

INLINE u64 min(u64 a, u64 b)
{
	return a < b ? a : b;
}

// Reads a word of the current process. A failed read gives 0.
INLINE u64 user_word(u64 address)
{
	u64 word;

	bpf_probe_read_user(&word, sizeof(word), (void *)address);
	return word;
}

// Returns the address in a pointer that the verifier tracks. Such a pointer cannot be a map key before 5.11,
// and negation is the one operation that turns any of them into a number.
INLINE u64 address_of(const void *pointer)
{
	u64 address = (u64)pointer;

	asm volatile("%0 = -%0\n%0 = -%0" : "+r"(address));
	return address;
}
