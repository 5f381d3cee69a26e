package attrs

// Keys of the OpenTelemetry semantic conventions. They are spelled out so that no upgrade of a library
// can rename one.
const (
	ClientAddress     = "client.address"
	ErrorType         = "error.type"
	LocalAddress      = "network.local.address"
	Method            = "http.request.method"
	MethodOriginal    = "http.request.method_original"
	PeerAddress       = "network.peer.address"
	PeerPort          = "network.peer.port"
	ProtocolVersion   = "network.protocol.version"
	Route             = "http.route"
	RPCMethod         = "rpc.method"
	RPCMethodOriginal = "rpc.method_original"
	RPCStatusCode     = "rpc.status_code"
	RPCSystem         = "rpc.system.name"
	ServerAddress     = "server.address"
	ServerPort        = "server.port"
	StatusCode        = "http.response.status_code"
	Transport         = "network.transport"
	URLFull           = "url.full"
	URLPath           = "url.path"
	URLQuery          = "url.query"
	URLScheme         = "url.scheme"
	URLTemplate       = "url.template"
	UserAgent         = "user_agent.original"
)

// ParentSource says how a span's parent was found.
const ParentSource = "underspan.parent.source"

// RouteSource says whether a server's route is declared, configured or guessed.
const RouteSource = "underspan.route.source"

// Kept says why a span of a trace that was not sampled is exported.
const Kept = "underspan.kept"

// Reset is the code with which a client ended a gRPC call that is not the server's failure.
const Reset = "underspan.reset"

// Unknown lists what a span lacks because its connection was not followed from the start.
const Unknown = "underspan.unknown"

// StatementID tells apart prepared statements whose text is unknown.
const StatementID = "underspan.statement.id"

// Other stands for a value that is not among the known ones.
const Other = "_OTHER"
