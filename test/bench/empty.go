package main

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// attachEmptyHooks puts a program that only returns on each syscall tracepoint. What that costs is the kernel's own overhead,
// below which no agent that uses them can get.
func (st *stage) attachEmptyHooks() error {
	for _, name := range []string{"sys_enter", "sys_exit"} {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
			Type: ebpf.RawTracepoint, License: "MIT", Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
		})
		if err != nil {
			return fmt.Errorf("load an empty program: %w", err)
		}
		hook, err := link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: program})
		if err == nil {
			st.undo = append(st.undo, hook.Close)
		}
		if err = errors.Join(err, program.Close()); err != nil {
			return fmt.Errorf("attach to %s: %w", name, err)
		}
	}
	return nil
}
