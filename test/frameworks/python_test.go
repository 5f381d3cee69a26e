package frameworks

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func init() {
	const (
		django  = "/users/<str:name>/orders/<int:order>"
		flask   = "/users/<name>/orders/<int:order>"
		fastapi = "/users/{name}/orders/{order}"

		gunicorn = "gunicorn --bind $LISTEN --keep-alive 600 --timeout 600 "
		sync     = gunicorn + "--workers 4 "
		gthread  = gunicorn + "--workers 2 --threads 8 "
		gevent   = gunicorn + "--workers 2 --worker-class gevent "
		uvicorn  = "uvicorn --host 127.0.0.1 --port $PORT --timeout-keep-alive 600 --no-access-log "
	)
	for _, r := range []struct {
		row
		// minor is 0 for the distribution's Python.
		minor   int
		command string
	}{
		{row{name: "Django, gunicorn sync", route: django}, 0, sync + "django_shop"},
		{row{name: "Django, gunicorn gthread", route: django, service: "django_shop", quick: true}, 0, gthread + "django_shop"},
		{row{name: "Django, gunicorn gevent", route: django}, 0, gevent + "django_shop"},
		{row{name: "Flask, gunicorn sync", route: flask}, 0, sync + "flask_shop:app"},
		{row{name: "Flask, gunicorn gthread", route: flask, service: "flask_shop"}, 0, gthread + "flask_shop:app"},
		{row{name: "Flask, gunicorn gevent", route: flask}, 0, gevent + "flask_shop:app"},
		{row{name: "FastAPI, uvicorn", route: fastapi, service: "fastapi_shop"}, 0, uvicorn + "fastapi_shop:app"},
		{row{name: "grpcio", service: "grpc_shop", rpc: true, tolerated: []string{"status_unknown"}}, 0, "python grpc_shop.py"},
		{row{name: "Django, gunicorn gthread", route: django}, 9, gthread + "django_shop"},
		{row{name: "FastAPI, uvicorn", route: fastapi}, 9, uvicorn + "fastapi_shop:app"},
		{row{name: "Flask, gunicorn gthread", route: flask}, 10, gthread + "flask_shop:app"},
		{row{name: "FastAPI, uvicorn", route: fastapi}, 12, uvicorn + "fastapi_shop:app"},
		{row{name: "Flask, gunicorn gevent", route: flask}, 13, gevent + "flask_shop:app"},
		{row{name: "Django, gunicorn gevent", route: django}, 14, gevent + "django_shop"},
		{row{name: "FastAPI, uvicorn", route: fastapi}, 14, uvicorn + "fastapi_shop:app"},
	} {
		if r.runtime = "Python 3.11"; r.minor != 0 {
			r.runtime = fmt.Sprint("Python 3.", r.minor)
		}
		// The OpenSSL in psycopg's wheel has no unwind tables, so its handshake is not probed.
		if r.tolerated = append(r.tolerated, "attach_failed"); r.route == fastapi {
			r.lateRoute = "/users/{name}/receipts/{order}"
		}
		named := r.nameIfNeeded()
		r.start = func(t *testing.T, s *stage) *h.Process {
			c := pythonCommand(t, r.minor, r.command)
			c.Name = named
			return s.start(t, c)
		}
		addRows(r.row)
	}
}

func pythonCommand(t *testing.T, minor int, command string) h.Command {
	python := h.Tool(t, h.Python)
	if minor != 0 {
		python = h.OtherPython(t, minor)
	}
	dir := installed(t, fmt.Sprint("python-", minor), "python", python+" -m venv venv; venv/bin/pip install --quiet -r requirements.txt")
	return in(dir, strings.Fields(dir+"/venv/bin/"+command)...)
}
