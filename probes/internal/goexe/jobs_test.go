package goexe

import (
	"debug/elf"
	"regexp"
	"slices"
	"testing"
)

func TestJobSites(t *testing.T) {
	for _, b := range builds() {
		if b.linking.name != plain.name {
			continue
		}
		t.Run(b.String(), func(t *testing.T) {
			path := b.compile(t, "jobs", b.String(), false)
			sites, f := inspectPath(t, path).JobSites, must(elf.Open(path))
			defer f.Close()
			segment := f.Progs[slices.IndexFunc(f.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_LOAD && p.Flags&elf.PF_X != 0 })]
			named, checked := regexp.MustCompile(`^main\.(runs|takes|plain)\w+$`), 0
			for _, s := range must(f.Symbols()) {
				want := named.FindStringSubmatch(s.Name)
				if want == nil {
					continue
				}
				got := "plain"
				for _, site := range sites {
					if inside := segment.Vaddr+uint64(site.Return)-s.Value < s.Size; inside && site.Runs {
						got = "runs"
					} else if inside && got == "plain" {
						got = "takes"
					}
				}
				if checked++; got != want[1] {
					t.Errorf("%s is taken for %q", s.Name, got)
				}
			}
			if checked != 9 {
				t.Errorf("%d of 9 functions were found", checked)
			}
		})
	}
}
