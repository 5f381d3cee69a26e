// Package container tells from a process's cgroups which container and which pod it runs in.
package container

import (
	"cmp"
	"strings"
)

// Location is what the names of a process's cgroups say. Any field may be empty.
type Location struct {
	// ID is the container's, in 64 hexadecimal digits.
	ID string
	// Runtime is known only where it puts its name in the cgroup's.
	Runtime string
	// PodUID is the kubelet's. For a static pod that is not the API server's.
	PodUID string
}

const idLength = 64

// runtimes has the runtime for each word that can stand before an ID.
var runtimes = map[string]string{
	"cri-containerd": "containerd", "nerdctl": "containerd", "crio": "cri-o", "docker": "docker",
	"libpod": "podman", "libpod-payload": "podman",
}

// parse reads the path of one cgroup. Where they nest, the innermost pod counts, with the container that the
// kubelet started in it; outside a pod, the innermost container does.
func parse(path string) (l Location) {
	var previous string
	// Without its systemd driver, containerd takes SLICE:PREFIX:ID for one name.
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == ':' }) {
		if uid := podUID(name); uid != "" {
			l = Location{PodUID: uid}
		} else if prefix, id := containerID(name); id != "" && (l.PodUID == "" || l.ID == "") {
			l.ID, l.Runtime = strings.Clone(id), runtimes[cmp.Or(prefix, previous)]
		}
		previous = name
	}
	return l
}

// containerID understands ID and PREFIX-ID, with or without .scope. A container's monitor has its ID too, but is
// not in it.
func containerID(name string) (prefix, id string) {
	name = strings.TrimSuffix(name, ".scope")
	dash := strings.LastIndexByte(name, '-')
	prefix, id = name[:max(dash, 0)], name[dash+1:]
	if len(id) != idLength || !isHex(id) || prefix != "" && runtimes[prefix] == "" {
		return "", ""
	}
	return prefix, id
}

// podUID understands podUID and, from systemd, …kubepods…-podUID.slice, in which underscores stand for dashes.
func podUID(name string) string {
	uid, ok := strings.CutPrefix(name, "pod")
	if slice, isSlice := strings.CutSuffix(name, ".slice"); isSlice && strings.Contains(slice, "kubepods") {
		uid, ok = strings.CutPrefix(slice[strings.LastIndexByte(slice, '-')+1:], "pod")
		uid = strings.ReplaceAll(uid, "_", "-")
	}
	if digits := strings.ReplaceAll(uid, "-", ""); !ok || len(digits) != 32 || !isHex(digits) {
		return ""
	}
	return strings.Clone(uid)
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdef") == "" }
