package golang

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/runtime"
)

func jobBits(site goexe.JobSite) bpf.UsJobSite {
	if site.Runs {
		return bpf.UsJobSiteJOB_TAKEN | bpf.UsJobSiteJOB_RUN
	}
	return bpf.UsJobSiteJOB_TAKEN
}

func hasJobSites(p *runtime.Program) bool {
	e, ok := p.Layout.(*program)
	return ok && e.jobsKey != 0
}

// addJobSites tells the kernel where a program's workers run their jobs, and completes its description. Without that
// no goroutine that the program starts can be trusted.
func (d *driver) addJobSites(e *program, r *bpf.UsRuntime) {
	sites := e.JobSites
	if len(sites) == 0 {
		return
	}
	m, err := d.Kernel.Map(bpf.UsMapUsJobSites)
	if err == nil {
		for d.jobSites+len(sites) > int(m.MaxEntries()) {
			if !d.Kernel.Evict(hasJobSites) {
				break
			}
		}
		d.lastJobsKey++
		e.jobsKey, d.jobSites = d.lastJobsKey, d.jobSites+len(sites)
	}
	for i := 0; i < len(sites) && err == nil; i++ {
		err = m.Put(&bpf.UsJobKey{Program: e.jobsKey, Offset: sites[i].Return}, jobBits(sites[i]))
		r.Go.JobSites |= uint32(jobBits(sites[i]))
	}
	if err != nil {
		d.dropJobSites(e)
		clear(r.Go.OwnCode[:])
		r.Go.JobSites = 0
		e.Skipped = append(e.Skipped, "the program's own code: cannot note its workers' loops: "+err.Error())
	}
	r.Go.JobsKey = e.jobsKey
}

func (d *driver) dropJobSites(e *program) {
	if e.jobsKey == 0 {
		return
	}
	m, _ := d.Kernel.Map(bpf.UsMapUsJobSites) // It was there for addJobSites.
	for _, site := range e.JobSites {
		_ = m.Delete(&bpf.UsJobKey{Program: e.jobsKey, Offset: site.Return}) // It may have found no room.
	}
	d.jobSites -= len(e.JobSites)
	e.jobsKey = 0
}
