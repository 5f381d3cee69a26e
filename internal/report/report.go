// Package report holds what the stages say about themselves, for doctor, status and self-metrics.
package report

// Feature is the result of trying one thing that the agent can use.
type Feature struct {
	Name      string `json:"name"`
	Available bool   `json:"available"`
	// Required features are those without which nothing can be traced.
	Required bool `json:"required,omitempty"`
	// Detail is what was found or, for a missing feature, why it is missing.
	Detail string `json:"detail,omitempty"`
	// Lost and Remedy say what a missing feature costs and how to get it back.
	Lost   string `json:"lost,omitempty"`
	Remedy string `json:"remedy,omitempty"`
}

// Attachment says how one process is traced.
type Attachment struct {
	// Runtime is what the executable was found to be: "go1.26.8", "cpython", "node", "curl" or "native".
	Runtime string `json:"runtime"`
	// Carrier is how its calls pass on their context: "header", "tcp-option" or "same-node".
	Carrier string `json:"carrier"`
	// Why gives the reason for that carrier.
	Why string `json:"why"`
	// TLS names the libraries in which its plaintext is seen.
	TLS []string `json:"tls,omitempty"`
	// Note is anything else that limits the tracing of this process.
	Note string `json:"note,omitempty"`
	// Remedy is for the Note.
	Remedy string `json:"remedy,omitempty"`
}

// Losses counts what was lost since the start, by reason. Reasons are snake_case and come from a fixed
// set. Each stage reports all of its reasons, those at zero too.
type Losses struct {
	// Requests are requests that will have no span, each counted once.
	Requests map[string]uint64 `json:"requests"`
	// Faults are other failures, such as a full map or a header that was not inserted. They may cost a
	// parent, a link, or requests that were never seen.
	Faults map[string]uint64 `json:"faults"`
}
