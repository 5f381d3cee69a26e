"""A shop on Django, with an included URLconf."""

import os
import urllib.parse

import django
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.db import connection
from django.http import JsonResponse
from django.urls import include, path

import clients

url = urllib.parse.urlsplit(os.environ["DATABASE_URL"])
pool = {"pool": {"min_size": clients.POOL_SIZE}} if django.VERSION >= (5, 1) else {}
settings.configure(
    ROOT_URLCONF=__name__,
    SECRET_KEY="test",
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
    ],
    DATABASES={"default": {
        "ENGINE": "django.db.backends.postgresql", "NAME": url.path[1:],
        "USER": url.username, "PASSWORD": url.password, "HOST": url.hostname, "PORT": url.port,
        "CONN_MAX_AGE": 0 if pool else None, "OPTIONS": {"sslmode": "disable", **pool},
    }},
)


def show(request, name, order):
    clients.stock(order)
    with connection.cursor() as cursor:
        cursor.execute(*clients.query(order))
    clients.look_up(order)
    return JsonResponse({"name": name})


urlpatterns = [path("users/<str:name>/", include([path("orders/<int:order>", show)]))]
application = get_wsgi_application()
