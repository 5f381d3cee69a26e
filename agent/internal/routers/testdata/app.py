"""Builds a router of the framework that the argument names. Each line of standard input is METHOD PATH, and is answered
with the route that the framework itself finds."""

import sys
import types


def view(*args, **kwargs):
    pass


def on_django():
    from django.conf import settings
    from django.urls import Resolver404, include, path, re_path, resolve
    sys.modules["urls"] = types.ModuleType("urls")
    sys.modules["urls"].urlpatterns = [
        path("", view), path("users/me", view), path("users/<int:id>", view), path("files/<path:rest>", view),
        path("users/<name>/", include([path("orders/<int:id>", view), path("<slug:page>", view)])),
        re_path(r"^(?P<id>[0-9]+)/me$", view),
    ]
    settings.configure(ROOT_URLCONF="urls")

    def find(method, text):
        try:
            return "/" + resolve(text).route.strip("^$")
        except Resolver404:
            return ""
    return find


def on_flask():
    import flask
    from werkzeug.exceptions import HTTPException
    app, user = flask.Flask("app", static_folder=None), flask.Blueprint("user", "app", url_prefix="/users/<name>")
    for rule in "/", "/users/me", "/users/<int:id>", "/files/<path:rest>", "/<int:id>/me":
        app.add_url_rule(rule, rule, view)
    user.add_url_rule("/orders/<int:id>", "order", view)
    user.add_url_rule("/<page>", "page", view, methods=["POST"])
    app.register_blueprint(user)

    def find(method, text):
        try:
            return app.url_map.bind("test").match(text, method, return_rule=True)[0].rule
        except HTTPException:
            return ""
    return find


def on_starlette():
    from starlette.applications import Starlette
    from starlette.routing import Match, Mount, Route
    app = Starlette(routes=[
        Route("/", view), Route("/users/me", view), Route("/users/{id:int}", view), Route("/files/{rest:path}", view),
        Mount("/users/{name}", routes=[Route("/orders/{id:int}", view), Route("/{page}", view, methods=["POST"])]),
    ])

    def find(method, text, routes=app.routes, more={}):
        for route in routes:
            match, inner = route.matches({"type": "http", "method": method, "path": text, **more})
            if match == Match.FULL:
                rest = find(method, text, route.routes, inner) if isinstance(route, Mount) else None
                return route.path if rest is None else rest and route.path + rest
        return ""
    find.app = app
    return find


find = globals()["on_" + sys.argv[1]]()
for line in sys.stdin:
    print(find(*line.split()), flush=True)
