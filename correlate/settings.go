package correlate

import (
	"github.com/underspan/underspan/correlate/internal/headers"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/internal/conf"
)

// Configure replaces the settings, which must be valid, from the next event on. Any goroutine may call it.
func (c *Correlator) Configure(settings conf.Spans) { c.next.Store(&settings) }

// reconfigure applies what Configure was last given, unless that has been done.
func (c *Correlator) reconfigure() {
	if c.next.Load() == nil {
		return
	}
	settings := c.next.Swap(nil)
	c.http = httpconv.Describer{
		Methods:         settings.KnownMethods,
		Paths:           settings.Paths,
		RequestHeaders:  headers.Choose("request", settings.Headers.Request),
		ResponseHeaders: headers.Choose("response", settings.Headers.Response),
	}
	c.cache.Forget()
	c.routes.Configure(settings.Routes)
	c.tail.Configure(settings.Keep)
	c.sdks.Configure(settings.SDK)
}
