package conf

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestTemplates(t *testing.T) {
	for text, want := range map[string]string{
		"/": "/", "/{$}": "/", "/users/{id}": "/users/*", "/users/:id/": "/users/*/", "/a/*/b/**": "/a/*/b/**",
		"/files/{path...}": "/files/**", "/v1/books:batchGet": "/v1/books:batchGet",
		"/reports/{id}.json": "/reports/*.json", "/@:handle": "/@*", "/:from-:to": "/*-*", "/:user-id": "/*", "/{id}:cancel": "/*:cancel",
		`/:id(\d+)`: "/*", "/{id:[0-9]+}": "/*", "/<int:id>/[slug]": "/*/*", "/a*": "/a*", "/a/*path": "/a/**", "/{*rest}": "/**",
		"/<path:p>": "/**", "/[...slug]": "/**", "/:path*": "/**", "/:path*/a": "/*/a", "/at/12:30": "/at/12:30",
	} {
		var template Template
		if err := template.UnmarshalText([]byte(text)); err != nil || template.Pattern() != want {
			t.Errorf("%s gives %q and %v, want %q", text, template.Pattern(), err, want)
		}
	}
	for text, want := range map[string]string{
		"": "slash", "users": "slash", "/a?b=1": "query", "/a\x1b": "not a route", "/{rest...}/b": "goes on", "/**/": "goes on",
		"/a{b...}": "whole segment", "/{a}{b}": "two wildcards", "/{}": "braces", "/{a": "braces", "/a**": "two wildcards",
		"/" + strings.Repeat("a", 256): "longer",
	} {
		if err := new(Template).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want an error with %q", text, err, want)
		}
	}
}

func TestPaths(t *testing.T) {
	for text, want := range map[string]Paths{"redacted": PathsRedacted, " Route\r\n": PathsAsRoutes, "FULL": PathsInFull, "": PathsRedacted} {
		if got := PathsInFull; got.UnmarshalText([]byte(text)) != nil || got != want {
			t.Errorf("%q gives %q", text, got)
		}
	}
	if err := new(Paths).UnmarshalText([]byte("routes")); err == nil || !strings.Contains(err.Error(), "redacted, route or full") {
		t.Errorf("an unknown word gives %v", err)
	}
}

func TestHeaderNames(t *testing.T) {
	for text := range strings.FieldsSeq("X-Request-ID x-tenant-* * auth* Idempotency-Key content-type keep-alive x-design x-country-code") {
		var name HeaderName
		if err := name.UnmarshalText([]byte(text)); err != nil || string(name) != strings.ToLower(text) {
			t.Errorf("%s gives %q and %v", text, name, err)
		}
	}
	for text := range strings.FieldsSeq(`Authorization Proxy-Authorization Cookie Set-Cookie X-API-Key x_api_key apikey X-Auth-Token
		X-Amz-Security-Token X-CSRFToken X-Hub-Signature-256 Ocp-Apim-Subscription-Key Cf-Access-Jwt-Assertion DPoP
		Sec-WebSocket-Protocol X-Forwarded-Client-Cert X-Session-Id X-Amzn-Oidc-Data grpc-message`) {
		if err := new(HeaderName).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), "credential") {
			t.Errorf("%s gives %v, want it refused", text, err)
		}
	}
	for _, text := range []string{"", "a b", ":path", "*-id", "é", strings.Repeat("a", 65)} {
		if new(HeaderName).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func TestSpansValidation(t *testing.T) {
	for key, section := range map[string]interface{ Validate() error }{
		"method": Spans{KnownMethods: []string{"GET,POST"}}, "max_per_service": Routes{MaxPerService: -1},
		"max_total": Routes{MaxTotal: 1 << 30}, "service": ServiceRoutes{}, "slower_than": Keep{SlowerThan: -1},
		"slow_factor": Keep{SlowFactor: 0.5}, "max_per_second": Keep{MaxPerSecond: math.NaN()}, "max_memory": Keep{MaxMemory: 8},
		"glob": SDK{Assume: []string{"["}}, "wait": SDK{Wait: time.Hour},
	} {
		if err := section.Validate(); err == nil || !strings.Contains(err.Error(), key) {
			t.Errorf("%+v gives %v, want an error with %q", section, err, key)
		}
	}
}

func TestSpansVariables(t *testing.T) {
	const methods, wait = "OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "UNDERSPAN_SDK_WAIT"
	with := func(env map[string]string) (Spans, error) {
		return Spans{KnownMethods: []string{"PUT"}, SDK: SDK{Wait: 1}}.WithEnv(func(name string) string { return env[name] })
	}
	if s, err := with(nil); err != nil || !slices.Equal(s.KnownMethods, []string{"PUT"}) || s.SDK.Wait != 1 {
		t.Errorf("without variables: %+v, %v", s, err)
	}
	s, err := with(map[string]string{methods: "GET, PROPFIND,", wait: "2s"})
	if err != nil || !slices.Equal(s.KnownMethods, []string{"GET", "PROPFIND"}) || s.SDK.Wait != 2*time.Second {
		t.Errorf("with variables: %+v, %v", s, err)
	}
	for _, bad := range [][2]string{{methods, "GET;PUT"}, {wait, "7"}, {wait, "-1s"}} {
		if _, err := with(map[string]string{bad[0]: bad[1]}); err == nil || !strings.Contains(err.Error(), bad[0]) {
			t.Errorf("%q gives %v", bad, err)
		}
	}
}
