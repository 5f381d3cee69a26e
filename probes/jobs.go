package probes

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/goexe"
)

// jobSites mirrors the kernel's map of that name.
type jobSites struct {
	// lastKey is the latest that a program was given, and count is that of the map's entries.
	lastKey uint32
	count   int
}

func jobSitesOf(e *exe) []goexe.JobSite {
	if e.Go == nil || e.GoErr != nil {
		return nil
	}
	return e.Go.JobSites
}

func jobBits(site goexe.JobSite) bpf.UsJobSite {
	if site.Runs {
		return bpf.UsJobSiteJOB_TAKEN | bpf.UsJobSiteJOB_RUN
	}
	return bpf.UsJobSiteJOB_TAKEN
}

// addJobSites tells the kernel where a Go program's workers run their jobs, and completes its description. Without that
// no goroutine that the program starts can be trusted.
func (t *Tracer) addJobSites(e *exe, r *bpf.UsRuntime) *bpf.UsRuntime {
	sites, state := jobSitesOf(e), &t.exes.jobs
	if len(sites) == 0 {
		return r
	}
	m, err := t.loader.Map(bpf.UsMapUsJobSites)
	if err == nil {
		for idle := t.exes.idle.Front(); idle != nil && state.count+len(sites) > int(m.MaxEntries()); {
			other := idle.Value.(*exe)
			if idle = idle.Next(); other.jobsKey != 0 {
				t.evictExe(other)
			}
		}
		state.lastKey++
		e.jobsKey, state.count = state.lastKey, state.count+len(sites)
	}
	for i := 0; i < len(sites) && err == nil; i++ {
		err = m.Put(&bpf.UsJobKey{Program: e.jobsKey, Offset: sites[i].Return}, jobBits(sites[i]))
		r.Go.JobSites |= uint32(jobBits(sites[i]))
	}
	if err != nil {
		t.dropJobSites(e)
		clear(r.Go.OwnCode[:])
		r.Go.JobSites = 0
		e.Go.Skipped = append(e.Go.Skipped, "the program's own code: cannot note its workers' loops: "+err.Error())
	}
	r.Go.JobsKey = e.jobsKey
	return r
}

func (t *Tracer) dropJobSites(e *exe) {
	if e.jobsKey == 0 {
		return
	}
	m, _ := t.loader.Map(bpf.UsMapUsJobSites) // It was there for addJobSites.
	for _, site := range jobSitesOf(e) {
		_ = m.Delete(&bpf.UsJobKey{Program: e.jobsKey, Offset: site.Return}) // It may have found no room.
	}
	t.exes.jobs.count -= len(jobSitesOf(e))
	e.jobsKey = 0
}
