package span

// The keys of the TCP and CPU statistics. All but Retransmissions are in microseconds. docs/spans.md defines each.
const (
	ConnectTime     = "underspan.tcp.connect_time_us"
	RoundTrip       = "underspan.tcp.min_rtt_us"
	Retransmissions = "underspan.tcp.retransmissions"
	FirstByte       = "underspan.first_byte_us"
	CPUTime         = "underspan.thread.cpu_time_us"
	CPUWait         = "underspan.thread.cpu_wait_us"
)
