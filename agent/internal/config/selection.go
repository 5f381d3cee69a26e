package config

import (
	"github.com/underspan/underspan/agent/internal/discovery"
)

// Selectors are the options that add processes to the selection.
var Selectors = []string{"pid", "port", "exe", "all"}

// Selection returns which processes the settings select.
func (c *Config) Selection() discovery.Selection {
	return discovery.Selection{
		Fence: c.Cgroup, Everything: c.Everything(), PIDs: c.PIDs, Ports: c.Ports, Exes: c.Exes,
		Pods: c.KubeNode != "", PodsOnly: c.PodsOnly(),
	}
}

// Everything reports whether every process inside the fences, or on the machine, is selected.
func (c *Config) Everything() bool {
	return c.All || (c.Cgroup != "" || c.KubeNode != "") && !c.narrowed()
}

// PodsOnly reports whether no process outside a pod is selected.
func (c *Config) PodsOnly() bool { return c.KubeNode != "" && !c.All && !c.narrowed() }

// Selects reports whether any selector is set.
func (c *Config) Selects() bool { return c.Everything() || c.narrowed() }

func (c *Config) narrowed() bool { return len(c.PIDs)+len(c.Ports)+len(c.Exes) > 0 }
