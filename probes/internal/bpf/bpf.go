// Package bpf holds the compiled programs, and the Go side of the types that they share with the agent.
package bpf

//go:generate go run ../../../internal/register c ../../../bpf/protocols REGISTER_FRAMER ../../../bpf/protocols/registry.h
//go:generate go run ../../../internal/register c ../../../bpf/runtimes REGISTER_RUNTIME ../../../bpf/runtimes/registry.h

// The system's headers supply only linux/bpf.h and libbpf's, which are the same for both architectures.
//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target amd64,arm64 -output-stem object -type response_event -type traffic_event -type request_event -type process_event -type event_kind -type loss -type command -type sampler -type pattern -type wildcard -type propagator -type runtime_model -type go_stack -type go_path -type withheld -type adoption_step Us ../../../bpf/underspan.c -- -I../../../bpf -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu -mcpu=v3 -Wall -Werror
