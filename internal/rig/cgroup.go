package rig

import (
	"errors"
	"fmt"
	"os"

	"github.com/prometheus/procfs"
)

// CgroupRoot returns where cgroup v2 is mounted.
func CgroupRoot() (string, error) {
	mounts, err := procfs.GetMounts()
	if err != nil {
		return "", fmt.Errorf("find the cgroup v2 mount: %w", err)
	}
	for _, m := range mounts {
		if m.FSType == "cgroup2" {
			return m.MountPoint, nil
		}
	}
	return "", errors.New("cgroup v2 is not mounted: try `mkdir /run/cgroup2 && mount -t cgroup2 none /run/cgroup2`")
}

// NewCgroup makes an empty cgroup whose name starts with prefix, and returns its directory.
// os.Remove deletes it once its processes have been stopped.
func NewCgroup(prefix string) (string, error) {
	root, err := CgroupRoot()
	if err != nil {
		return "", err
	}
	dir, err := os.MkdirTemp(root, prefix)
	if err != nil {
		return "", fmt.Errorf("make a cgroup, which needs root: %w", err)
	}
	return dir, nil
}
