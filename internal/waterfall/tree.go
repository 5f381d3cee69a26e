package waterfall

import (
	"cmp"
	"slices"

	"github.com/underspan/underspan/internal/span"
)

// maxDepth is the depth past which rows are indented no further.
const maxDepth = 12

func indexByID(rows []Row) map[span.ID]int {
	index := make(map[span.ID]int, len(rows))
	for i, r := range rows {
		index[r.id] = i
	}
	return index
}

// node is a row with the lines of the tree that lead to it.
type node struct {
	*Row
	branch string
}

// tree returns every row once: parents before their children, siblings by their start.
func tree(rows []Row) []node {
	slices.SortStableFunc(rows, func(a, b Row) int { return cmp.Compare(a.start, b.start) })
	index := indexByID(rows)
	children := make([][]int, len(rows))
	var roots []int
	for i, r := range rows {
		if parent, ok := index[r.parent]; ok {
			children[parent] = append(children[parent], i)
		} else {
			roots = append(roots, i)
		}
	}

	nodes, seen := make([]node, 0, len(rows)), make([]bool, len(rows))
	var visit func(i, depth int, branch, indent string, above span.Phase)
	visit = func(i, depth int, branch, indent string, above span.Phase) {
		if seen[i] {
			return
		}
		seen[i] = true
		phase := above.Child(rows[i].kind, rows[i].start, rows[i].end)
		rows[i].late = phase.Late
		nodes = append(nodes, node{&rows[i], branch})
		for n, child := range children[i] {
			fork, below := "├ ", "│ "
			if n == len(children[i])-1 {
				fork, below = "└ ", "  "
			}
			if depth+1 >= maxDepth {
				below = ""
			}
			visit(child, depth+1, indent+fork, indent+below, phase)
		}
	}
	for _, root := range roots {
		visit(root, 0, "", "", span.Phase{})
	}
	// Parent IDs come off the wire, so they can form a circle, which no root leads to.
	for i := range rows {
		visit(i, 0, "", "", span.Phase{})
	}
	return nodes
}
