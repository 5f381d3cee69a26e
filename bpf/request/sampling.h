// Decides whether a trace is sampled. internal/policy explains the terms.
#pragma once

#include "request/line.h"

#define MAX_RULES 64
#define MAX_HEADER_TESTS 8
#define MAX_RULE_PATH 80
#define NANOSECONDS 1000000000ULL

// The bytes that stand for wildcards in a rule's path.
enum wildcard : u8 {
	ANY_SEGMENT = 1,
	ANY_REST
};

struct sampler {
	// The 63 bits of a trace ID that count must be less than this.
	u64 threshold;
	// The nanoseconds between two traces at the least rate and at the most, or 0.
	u64 floor_interval, cap_interval;
};

struct group {
	struct sampler sampler;
	u8 rules;
	bool parent_based;
	u8 pad[6];
};

struct rule_key {
	u16 group, index;
};

struct rule {
	struct sampler sampler;
	// Padded with zeros, so that an empty one starts with 0.
	u8 method[8];
	enum wildcard path[MAX_RULE_PATH + 1];
	// The bit of its header test, or 0.
	u8 test;
	bool over_caller;
	u8 pad[5];
};

struct pattern {
	u64 words[6], masks[6];
};

struct header_test {
	// The name ends with its colon, and has the bit for lower case set in each byte.
	struct pattern name, value;
	// The length of the name is 0 if the test is not in use.
	u8 name_len, value_len;
	bool prefix;
	// The name's index in HPACK's static table, or 0.
	u8 static_index;
	u8 pad[4];
};

// When a sampler's next trace is due, at the least rate and at the most.
struct budget {
	u64 floor_due, cap_due;
};

MAP(us_groups, HASH, u16, struct group, 4096);
MAP(us_rules, HASH, struct rule_key, struct rule, 8192);
MAP(us_header_tests, ARRAY, u32, struct header_test, MAX_HEADER_TESTS);
// A group's own sampler has the index MAX_RULES. An entry that makes room is a full budget.
MAP(us_budgets, LRU_HASH, struct rule_key, struct budget, 8192);

// Returns how a process samples, and sets *number to that group's.
INLINE struct group *group_of(u32 pid, u16 *number)
{
	struct process *process = find_process(pid);

	*number = process ? process->group : 0;

	struct group *group = bpf_map_lookup_elem(&us_groups, number);

	if (group)
		return group;
	*number = 0;
	return bpf_map_lookup_elem(&us_groups, number);
}

INLINE struct rule *find_rule(u16 group, u16 index)
{
	return bpf_map_lookup_elem(&us_rules, &(struct rule_key){ group, index });
}

// Whether a request meets a rule, as far as its method (in request_work.rule, or 0) and its path go. That
// starts at the given index of the line, unless it is 0.
GLOBAL int meets_rule(u32 slot, u32 group, u32 index, u32 start)
{
	struct work *w = find_work(slot);
	struct rule *rule = find_rule(group, index);

	if (!w || !rule ||
	    (request_work(w)->rule.method && rule->method[0] &&
	     word_at(rule->method) != request_work(w)->rule.method))
		return false;
	if (!start || !rule->path[0])
		return true;

	// In memory, so that the verifier does not follow each value that they can have.
	volatile u64 *at = &request_work(w)->rule.at, *byte = &request_work(w)->rule.byte;

	*at = 0;
#pragma nounroll
	for (u32 i = 0; i <= MAX_RULE_PATH; i++) {
		u8 c = *line_at(line_of(w), start + i);

		*byte = c <= ' ' || c == '?' ? 0 : c;

		const u8 *want = rule->path + BOUND(*at, 127);

		if (want >= rule->path + MAX_RULE_PATH + 1)
			return false;
		if (*want == ANY_REST)
			return true;
		if (*want == ANY_SEGMENT) {
			if (*byte && *byte != '/')
				continue;
			*at += 1;
			want++;
		}
		if (*want != *byte || !*want)
			return *want == *byte;
		*at += 1;
	}
	return false;
}

// Notes the rules that a request does not meet. Its method has the given place in the line, or a length of 0
// if it is not there. Its path starts at path, unless that is 0.
GLOBAL int test_rules(u32 slot, u32 method, u32 method_len, u32 path)
{
	struct work *w = find_work(slot);
	u16 number;
	struct group *group = w ? group_of(w->pid, &number) : NULL;

	if (!group)
		return 0;
	// One that is too long matches none.
	request_work(w)->rule.method =
		!method_len	 ? 0
		: method_len > 8 ? 1
				 : word_at(line_at(line_of(w), method)) & (~0ULL >> (-8 * method_len & 63));
	head_of(w)->fields.seen |= (method_len ? 1 << FIELD_METHOD : 0) | (path ? 1 << FIELD_PATH : 0);
	// In memory, so that the verifier goes through the loop once.
	request_work(w)->rule.path = path;
#pragma nounroll
	for (u32 i = 0; i < MAX_RULES && i < group->rules; i++) {
		u64 unmet = ~meets_rule(slot, number, i, request_work(w)->rule.path) & 1;

		head_of(w)->fields.unmet |= unmet << i;
	}
	return 0;
}

INLINE bool fits(const u8 *text, const struct pattern *pattern, u64 fold)
{
	u64 difference = 0;

#pragma unroll
	for (u32 i = 0; i < 6; i++)
		difference |= ((word_at(text + 8 * i) | fold) & pattern->masks[i]) ^ pattern->words[i];
	return !difference;
}

INLINE struct header_test *find_header_test(u32 index)
{
	struct header_test *test = bpf_map_lookup_elem(&us_header_tests, &index);

	return test && test->name_len ? test : NULL;
}

// Returns whether a rule tests the line's name. If the line is whole, it also notes the tests that are met.
GLOBAL int test_header(u32 slot, u32 whole)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct line *line = line_of(w);

	request_work(w)->rule.named = false;
#pragma nounroll
	for (u32 i = 0; i < MAX_HEADER_TESTS; i++) {
		struct header_test *test = find_header_test(i);

		if (!test || line->len < test->name_len || !fits(line->text, &test->name, ONES * 0x20))
			continue;
		request_work(w)->rule.named = true;

		u32 start = skip_blanks(slot, test->name_len), end = start + test->value_len;

		if (whole && end < min(line->len, LINE_KEPT) && fits(line_at(line, start), &test->value, 0) &&
		    (test->prefix || ends_at(slot, line, end)))
			head_of(w)->fields.tests_met |= 1 << i;
	}
	return request_work(w)->rule.named;
}

// Takes one trace out of a budget, which may be spent this far ahead. Two CPUs can both take the last.
INLINE bool spend(u64 *due, u64 interval, u64 ahead, u64 now)
{
	if (*due > now + ahead + interval)
		*due = now + ahead + interval; // The rate has been raised.
	if (*due > now + ahead)
		return false;
	if (*due < now)
		*due = now;
	ATOMIC_ADD(*due, interval);
	return true;
}

// Returns the decision of a sampler with a least or a most rate, given that of its ratio.
GLOBAL int apply_rates(u32 group, u32 index, u64 floor_interval, u64 cap_interval, u32 sampled)
{
	struct rule_key key = { group, index };
	u64 now = bpf_ktime_get_boot_ns();

	if (!bpf_map_lookup_elem(&us_budgets, &key))
		bpf_map_update_elem(&us_budgets, &key, &(struct budget){}, BPF_NOEXIST);

	struct budget *budget = bpf_map_lookup_elem(&us_budgets, &key);

	if (!budget)
		return sampled;
	if (floor_interval && spend(&budget->floor_due, floor_interval, 0, now))
		sampled = true;
	return sampled && (!cap_interval || spend(&budget->cap_due, cap_interval,
						  NANOSECONDS - min(cap_interval, NANOSECONDS), now));
}

// Returns index if that rule applies, and otherwise MAX_RULES.
GLOBAL int rule_if_met(u32 group, u32 index, u64 unmet, u32 known, u32 decided)
{
	struct rule *rule = find_rule(group, index);

	if (!rule || (unmet >> index & 1) || (rule->test & ~(known >> 16)) ||
	    (decided && !rule->over_caller) || (rule->method[0] && !(known & 1 << FIELD_METHOD)) ||
	    (rule->path[0] && !(known & 1 << FIELD_PATH)))
		return MAX_RULES;
	return index;
}

INLINE bool sampled_by_default(u8 flags)
{
	return flags & (FLAG_UNDECIDED | FLAG_SAMPLED);
}

// Returns whether a trace is sampled. It takes the end of its ID, its flags so far, and what struct fields
// says of its request: the rules that are unmet, and in known the tests that are met, above the fields that
// were seen.
GLOBAL int decide(u32 pid, u64 trace_end, u32 flags, u64 unmet, u32 known)
{
	bool decided = !(flags & FLAG_UNDECIDED);
	u16 number;
	struct group *group = group_of(pid, &number);

	if (!group)
		return sampled_by_default(flags);

	bool stands = decided && group->parent_based;
	u32 index = MAX_RULES;

#pragma nounroll
	for (u32 i = 0; i < MAX_RULES && i < group->rules && index == MAX_RULES; i++)
		index = rule_if_met(number, i, unmet, known, stands);

	struct rule *rule = index < MAX_RULES ? find_rule(number, index) : NULL;

	if (!rule && stands)
		return flags & FLAG_SAMPLED;

	struct sampler *sampler = rule ? &rule->sampler : &group->sampler;
	bool sampled = bpf_be64_to_cpu(trace_end) >> 1 < sampler->threshold;

	if (!(sampler->floor_interval | sampler->cap_interval))
		return sampled;
	return apply_rates(number, index, sampler->floor_interval, sampler->cap_interval, sampled);
}

// Settles the flags of a span that has no parent in its process. fields may be NULL.
INLINE void sample(struct context *span, u32 pid, const struct fields *fields)
{
	bool sampled = !POLICY(samples) ? sampled_by_default(span->flags)
					: decide(pid, span->trace[1], span->flags, fields ? fields->unmet : 0,
						 fields ? fields->tests_met << 16 | fields->seen : 0);

	span->flags = sampled ? (span->flags & ~FLAG_UNDECIDED) | FLAG_SAMPLED
			      : span->flags & (FLAG_RANDOM | FLAG_RESTARTED);
}
