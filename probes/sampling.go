package probes

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http2/hpack"

	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/probes/internal/bpf"
)

// sampling mirrors the kernel's maps of groups, rules and header tests.
type sampling struct {
	groups map[uint16][]policy.Rule
	// choosy holds the groups that do not sample as parentbased_always_on does.
	choosy map[uint16]bool
	rules  int
	tests  [policy.MaxHeaderTests]headerTest
}

// headerTest is free while no rule uses it.
type headerTest struct {
	policy.Header
	users int
}

// SetSampling says how the processes of a group sample. Group 0 is that of all others, and starts as
// parentbased_always_on. With nil, a group samples as group 0 does. After an error that names a bound, nothing has
// changed.
func (t *Tracer) SetSampling(group uint16, s *policy.Sampling) error {
	var err error
	failed := t.changePolicy(func(p *bpf.UsPolicy) {
		state := &t.live.sampling
		err = t.replaceGroup(state, group, s)
		p.Samples, p.HasRules, p.TestedLetters = len(state.choosy) > 0, state.rules > 0, 0
		for _, test := range state.tests {
			if test.users > 0 {
				p.TestedLetters |= 1 << (test.Name[0] & 31)
			}
		}
	})
	return errors.Join(err, failed)
}

func (t *Tracer) replaceGroup(state *sampling, group uint16, s *policy.Sampling) error {
	old := state.groups[group]
	var rules []policy.Rule
	if s != nil {
		rules = s.Rules
	}
	switch {
	case group >= policy.MaxGroups:
		return fmt.Errorf("there can be at most %d sampling groups", policy.MaxGroups)
	case len(rules) > policy.MaxRules:
		return fmt.Errorf("a service has %d sampling rules; it can have %d", len(rules), policy.MaxRules)
	case state.rules-len(old)+len(rules) > policy.MaxAllRules:
		return fmt.Errorf("all services together can have %d sampling rules", policy.MaxAllRules)
	}

	tests := state.tests
	for _, rule := range old {
		if rule.Header.Name != "" {
			tests[testIndex(tests[:], rule.Header)].users--
		}
	}
	encoded := make([]bpf.UsRule, len(rules))
	for i, rule := range rules {
		var err error
		if encoded[i], err = encodeRule(rule, tests[:]); err != nil {
			return err
		}
	}

	var err error
	for i, test := range tests {
		if test.users > 0 != (state.tests[i].users > 0) || test.Header != state.tests[i].Header {
			err = errors.Join(err, t.maps.headerTests.Put(uint32(i), encodeHeaderTest(test)))
		}
	}
	for i := range encoded {
		if i >= len(old) || old[i] != rules[i] {
			err = errors.Join(err, t.maps.rules.Put(&bpf.UsRuleKey{Group: group, Index: uint16(i)}, &encoded[i]))
		}
	}
	if state.groups == nil {
		state.groups, state.choosy = map[uint16][]policy.Rule{}, map[uint16]bool{}
	}
	if s == nil || s.ParentBased && len(rules) == 0 && s.Default == (policy.Sampler{Ratio: 1}) {
		delete(state.choosy, group)
	} else {
		state.choosy[group] = true
	}
	if s == nil {
		delete(state.groups, group)
		_ = t.maps.groups.Delete(group) // It may never have been set.
	} else {
		state.groups[group] = slices.Clone(rules)
		err = errors.Join(err, t.maps.groups.Put(group, &bpf.UsGroup{
			Sampler: encodeSampler(s.Default), Rules: uint8(len(rules)), ParentBased: s.ParentBased,
		}))
	}
	for i := len(rules); i < len(old); i++ {
		err = errors.Join(err, t.maps.rules.Delete(&bpf.UsRuleKey{Group: group, Index: uint16(i)}))
	}
	state.tests, state.rules = tests, state.rules-len(old)+len(rules)
	return err
}

func testIndex(tests []headerTest, header policy.Header) int {
	return slices.IndexFunc(tests, func(test headerTest) bool { return test.Header == header })
}

func encodeSampler(s policy.Sampler) (encoded bpf.UsSampler) {
	interval := func(perSecond float64) uint64 {
		if perSecond <= 0 {
			return 0
		}
		return uint64(min(max(float64(time.Second)/perSecond, 1), math.MaxInt64/4))
	}
	encoded.Threshold = uint64(min(max(s.Ratio, 0), 1) * (1 << 63))
	encoded.FloorInterval, encoded.CapInterval = interval(s.AtLeast), interval(s.AtMost)
	return encoded
}

// encodeRule takes up one of tests if the rule needs it.
func encodeRule(rule policy.Rule, tests []headerTest) (encoded bpf.UsRule, err error) {
	header := rule.Header
	for what, excess := range map[string]int{
		"method":       len(rule.Method) - policy.MaxMethod,
		"path":         len(rule.Path) - policy.MaxPath,
		"header name":  len(header.Name) - policy.MaxHeaderName,
		"header value": len(header.Value) - policy.MaxHeaderValue,
	} {
		if excess > 0 {
			return encoded, fmt.Errorf("a sampling rule's %s is %d bytes too long", what, excess)
		}
	}
	encoded.Sampler, encoded.OverCaller = encodeSampler(rule.Sampler), rule.OverCaller
	copy(encoded.Method[:], rule.Method)
	path, anyRest := strings.CutSuffix(rule.Path, "**")
	for i, c := range []byte(path) {
		if encoded.Path[i] = bpf.UsWildcard(c); c == '*' {
			encoded.Path[i] = bpf.UsWildcardANY_SEGMENT
		}
	}
	if anyRest {
		encoded.Path[len(path)] = bpf.UsWildcardANY_REST
	}
	if header.Name == "" {
		return encoded, nil
	}
	i := testIndex(tests, header)
	if i < 0 {
		i = slices.IndexFunc(tests, func(test headerTest) bool { return test.users == 0 })
	}
	if i < 0 {
		return encoded, fmt.Errorf("sampling rules can test at most %d different headers or values", len(tests))
	}
	tests[i] = headerTest{header, tests[i].users + 1}
	encoded.Test = 1 << i
	return encoded, nil
}

func encodeHeaderTest(test headerTest) *bpf.UsHeaderTest {
	if test.users == 0 {
		return &bpf.UsHeaderTest{}
	}
	name := []byte(test.Name + ":")
	for i := range name {
		name[i] |= 0x20
	}
	return &bpf.UsHeaderTest{
		Name: encodePattern(name), Value: encodePattern([]byte(test.Value)), Prefix: test.Prefix,
		NameLen: uint8(len(name)), ValueLen: uint8(len(test.Value)), StaticIndex: staticIndex(test.Name),
	}
}

func encodePattern(text []byte) (p bpf.UsPattern) {
	var words, masks [8 * len(p.Words)]byte
	for i := range copy(words[:], text) {
		masks[i] = 0xff
	}
	for i := range p.Words {
		p.Words[i], p.Masks[i] = binary.NativeEndian.Uint64(words[8*i:]), binary.NativeEndian.Uint64(masks[8*i:])
	}
	return p
}

// staticIndex returns a name's index in HPACK's static table, or 0.
func staticIndex(name string) uint8 {
	decoder := hpack.NewDecoder(0, nil)
	for index := uint8(1); ; index++ {
		fields, err := decoder.DecodeFull([]byte{0x80 | index})
		if err != nil {
			return 0
		}
		if fields[0].Name == name {
			return index
		}
	}
}
