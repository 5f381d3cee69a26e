// The numbers under which framers and runtimes register.
//
// Each is an index in a constant table. With every index spelled out, the compiler turns a call through a
// table into direct calls of those entries that are set, and drops the table.
#pragma once

#define NUMBERS 24

// clang-format off
#define EACH_NUMBER(f, ...) \
	f(1, __VA_ARGS__) f(2, __VA_ARGS__) f(3, __VA_ARGS__) f(4, __VA_ARGS__) f(5, __VA_ARGS__) \
	f(6, __VA_ARGS__) f(7, __VA_ARGS__) f(8, __VA_ARGS__) f(9, __VA_ARGS__) f(10, __VA_ARGS__) \
	f(11, __VA_ARGS__) f(12, __VA_ARGS__) f(13, __VA_ARGS__) f(14, __VA_ARGS__) f(15, __VA_ARGS__) \
	f(16, __VA_ARGS__) f(17, __VA_ARGS__) f(18, __VA_ARGS__) f(19, __VA_ARGS__) f(20, __VA_ARGS__) \
	f(21, __VA_ARGS__) f(22, __VA_ARGS__) f(23, __VA_ARGS__)
// clang-format on
