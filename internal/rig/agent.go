package rig

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/underspan/underspan/internal/report"
)

// Agent is a running `underspan run`.
type Agent struct{ *Server }

// Status is the part of the agent's /status that the demo and the benchmark read.
type Status struct {
	Hooks         string        `json:"hooks"`
	SpansExported uint64        `json:"spans_exported"`
	Losses        report.Losses `json:"losses"`
}

// AgentArgs returns the command line that traces what runs in cgroup.
func AgentArgs(binary, cgroup string) []string {
	return []string{binary, "run", "--cgroup", cgroup, "--listen", "127.0.0.1:0"}
}

// StartAgent returns once all that runs in cgroup is attached.
func StartAgent(ctx context.Context, binary, cgroup string, stdout io.Writer) (Agent, error) {
	p, err := Start(ctx, Command{Args: AgentArgs(binary, cgroup), Stdout: stdout})
	return Agent{p}, err
}

// Status asks the agent how it is doing.
func (a Agent) Status(ctx context.Context) (Status, error) {
	var status Status
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+a.Addr+"/status", nil)
	if err != nil {
		return status, err
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return status, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return status, fmt.Errorf("the agent's /status answered %s", resp.Status)
	}
	err = json.NewDecoder(resp.Body).Decode(&status)
	return status, err
}
