package memory

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/underspan/underspan/internal/traces"
)

// maxPoints is about how many points a chart has.
const maxPoints = 60

// Overview implements traces.Source. The window is rounded up to whole steps.
func (s *Store) Overview(window time.Duration, charts bool) traces.Overview {
	s.asking.Lock()
	defer s.asking.Unlock()
	s.mu.Lock()
	now := s.now().UnixNano()
	closed, open := s.counts.tallies(now)
	width, since, last := s.counts.width, s.counts.since, s.counts.step
	o := traces.Overview{Store: s.usage(), Services: []traces.Service{}}
	s.mu.Unlock()

	first := max(last-Steps, since/width)
	if window > 0 {
		first = max(first, (now-int64(window))/width)
	}
	// Points start at multiples of their width, so that a chart's past stays still from one answer to the next.
	perPoint := max((last-first+maxPoints-1)/maxPoints, 1)
	first = min(first, last) / perPoint * perPoint
	o.From, o.To, o.Step = time.Unix(0, first*width), time.Unix(0, now), time.Duration(perPoint*width)
	seconds := func(from, to int64) float64 {
		return max(time.Duration(min(to*width, now)-max(from*width, since)), min(time.Second, o.Step)).Seconds()
	}

	byService := map[service]map[routeKey][]*tally{}
	for _, tallies := range [][]tally{closed, open} {
		for i := range tallies {
			if t := &tallies[i]; t.step >= first {
				if byService[t.key.service] == nil {
					byService[t.key.service] = map[routeKey][]*tally{}
				}
				byService[t.key.service][*t.key] = append(byService[t.key.service][*t.key], t)
			}
		}
	}
	for _, of := range slices.SortedFunc(maps.Keys(byService), service.compare) {
		service, routes := traces.Service{Name: of.name, Namespace: of.namespace}, byService[of]
		for key, tallies := range routes {
			service.Routes = append(service.Routes, traces.Route{Name: key.name, Outgoing: key.outgoing, Stats: sum(tallies, seconds(first, last+1))})
		}
		slices.SortFunc(service.Routes, compareRoutes)
		service.Outgoing = service.Routes[0].Outgoing
		points := make([][]*tally, (last-first)/perPoint+1)
		for key, tallies := range routes {
			for _, t := range tallies {
				if at := (t.step - first) / perPoint; key.outgoing == service.Outgoing {
					points[at] = append(points[at], t)
				}
			}
		}
		service.Stats = sum(slices.Concat(points...), seconds(first, last+1))
		for i := 0; charts && i < len(points); i++ {
			from := first + int64(i)*perPoint
			service.Points = append(service.Points, sum(points[i], seconds(from, from+perPoint)))
		}
		o.Services = append(o.Services, service)
	}
	return o
}

func compareRoutes(a, b traces.Route) int {
	switch {
	case a.Outgoing == b.Outgoing:
		return cmp.Or(cmp.Compare(b.Requests, a.Requests), cmp.Compare(a.Name, b.Name))
	case a.Outgoing:
		return 1
	}
	return -1
}

func sum(tallies []*tally, seconds float64) traces.Stats {
	var all totals
	var histogram [bins]uint64
	for _, t := range tallies {
		all.merge(t.totals)
		for _, bin := range t.bins {
			histogram[bin>>countBits] += uint64(bin & (1<<countBits - 1))
		}
	}
	quantile := func(q float64) time.Duration {
		rank, seen := uint64(math.Ceil(q*float64(all.requests))), uint64(0)
		for bin := 0; bin < bins && rank < all.requests; bin++ {
			if seen += histogram[bin]; seen >= rank {
				return time.Duration(min(max(middleOf(bin), all.shortest), all.longest))
			}
		}
		return time.Duration(all.longest)
	}
	return traces.Stats{
		Requests: all.requests, Errors: all.errors, Rate: float64(all.requests) / seconds,
		P50: quantile(0.5), P99: quantile(0.99), Max: time.Duration(all.longest),
	}
}
