"""A shop on Flask, with nested blueprints."""

import flask
from werkzeug.middleware.proxy_fix import ProxyFix

import clients

app = flask.Flask(__name__)
app.wsgi_app = ProxyFix(app.wsgi_app)
users = flask.Blueprint("users", __name__, url_prefix="/users/<name>")
orders = flask.Blueprint("orders", __name__, url_prefix="/orders")


@users.before_request
def authenticate():
    flask.g.user = flask.request.headers.get("Authorization")


@orders.get("/<int:order>")
def show(name, order):
    clients.stock(order)
    with clients.database().connection() as connection:
        connection.execute(*clients.query(order))
    clients.look_up(order)
    return {"name": name}


users.register_blueprint(orders)
app.register_blueprint(users)
