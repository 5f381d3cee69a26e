// Package rig starts processes for the tests, the demo and the benchmark, and clears them away.
package rig

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
)

// Main calls run with the folder of this executable, and exits if it fails. The context ends on Ctrl-C, or when
// the terminal or the reader of standard output goes away, so that run gets to clean up.
func Main(run func(ctx context.Context, dir string) error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	self, err := os.Executable()
	if err == nil {
		err = run(ctx, filepath.Dir(self))
	}
	if err == nil {
		return
	}
	if ctx.Err() != nil {
		err = fmt.Errorf("interrupted: %w", err)
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", filepath.Base(os.Args[0]), err)
	os.Exit(1)
}
