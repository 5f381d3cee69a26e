package event

// RouteForm says what a Route holds. It is that event's Status.
type RouteForm uint8

// The forms. From MatchedPattern on, Data starts with the path that the router was given, whose length is Offset. Such a
// router may be mounted in another, and each reports its own part, the outermost first.
const (
	// FinalPattern is the ServeMux pattern that a Go server's own Request holds as its response leaves.
	FinalPattern RouteForm = iota
	// WholeRoute is the route as the framework spells it, with the prefixes of its mounts. The latest stands.
	WholeRoute
	// MatchedPattern is a ServeMux pattern.
	MatchedPattern
	// MatchedRoute takes in all below it if its last segment has an asterisk.
	MatchedRoute
	// MatchedPrefix takes in all that starts with it.
	MatchedPrefix
	// MatchedChain is the patterns of chi's routers, one after the other. Each mount's ends with an asterisk.
	MatchedChain
)
