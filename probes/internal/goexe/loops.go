package goexe

import (
	"cmp"
	"slices"
)

// loopsOf numbers the outermost loops of a function from 1, and returns each step's number, or 0. If a branch leads
// to no step, decoding has stopped early, and the result is not whole.
func loopsOf(steps []step) (loops []int, whole bool) {
	next, whole := successors(steps)
	before := make([][]int, len(steps))
	for from, targets := range next {
		for _, to := range targets {
			before[to] = append(before[to], from)
		}
	}

	// The loops are the strongly connected components, which Kosaraju's two searches find.
	var order []int
	var search func(edges [][]int, seen []bool, i int)
	search = func(edges [][]int, seen []bool, i int) {
		if seen[i] {
			return
		}
		seen[i] = true
		for _, to := range edges[i] {
			search(edges, seen, to)
		}
		order = append(order, i)
	}
	seen := make([]bool, len(next))
	for i := range steps {
		search(next, seen, i)
	}
	clear(seen)
	finished := order
	loops = make([]int, len(steps))
	for n, i := range slices.Backward(finished) {
		order = nil
		if search(before, seen, i); len(order) > 1 {
			for _, member := range order {
				loops[member] = n + 1
			}
		}
	}
	return loops, whole
}

// successors returns the steps that can follow each.
func successors(steps []step) (next [][]int, whole bool) {
	next, whole = make([][]int, len(steps)), true
	reached := make([]bool, len(steps))
	computed := -1
	for i, s := range steps {
		if s.kind != jump && s.kind != ret && !s.computed && i+1 < len(steps) {
			next[i] = append(next[i], i+1)
		}
		// A function starts again once its stack has grown, which is no loop.
		if (s.kind == jump || s.kind == branch) && s.target != 0 {
			to, found := slices.BinarySearchFunc(steps, s.target, func(s step, at uint64) int { return cmp.Compare(s.at, at) })
			if found {
				next[i] = append(next[i], to)
			}
			whole = whole && (found || s.kind == jump)
		}
		// One stands for all, which keeps the edges few.
		if s.computed && computed >= 0 {
			next[i] = append(next[i], computed)
		} else if s.computed {
			computed = i
		}
		for _, to := range next[i] {
			reached[to] = true
		}
	}
	// The cases of a jump table are what nothing else leads to.
	for i := 1; i < len(steps) && computed >= 0; i++ {
		if !reached[i] {
			next[computed] = append(next[computed], i)
		}
	}
	return next, whole
}
