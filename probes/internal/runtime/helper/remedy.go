package helper

import (
	"fmt"

	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Remedy says how a process that has been refused can get its helper, or is "".
func (d *Driver) Remedy(p *runtime.Process) string {
	now := runtime.StateOf[process](p).progress.Load()
	standby, known := helpers.Standbys[p.Program.Name]
	if !known || now == nil || !now.refused || d.Note(p) == "" {
		return ""
	}
	return fmt.Sprintf("load it as the process starts, unless docs/helpers.md rules that out: run `underspan helpers DIR` "+
		"(in a pod, as an init container with an emptyDir at DIR), and add %s to %s", standby.Option("DIR"), standby.Variable)
}
