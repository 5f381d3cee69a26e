// Package tcptable reads tables like /proc/net/tcp.
package tcptable

import (
	"bufio"
	"io"
	"iter"
	"strings"
)

// Listening yields the local address and the inode number of each listener, as the table writes them. The kernel lists
// listeners first, so it stops at the first connection, of which a busy machine has hundreds of thousands.
func Listening(table io.Reader) iter.Seq2[string, string] {
	const (
		localColumn, stateColumn, inodeColumn = 1, 3, 9
		listening                             = "0A"
	)
	return func(yield func(local, inode string) bool) {
		lines := bufio.NewScanner(table)
		for lines.Scan(); lines.Scan(); {
			fields := strings.Fields(lines.Text())
			if len(fields) <= inodeColumn || fields[stateColumn] != listening || !yield(fields[localColumn], fields[inodeColumn]) {
				return
			}
		}
	}
}
