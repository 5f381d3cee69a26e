//! A shop on axum.

mod clients;

use std::env;

use axum::{
    Router,
    extract::{Path, Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::Response,
    routing::get,
};

use clients::{Cache, Database, Fallible};

#[derive(Clone)]
struct Shop {
    backend: String,
    http: reqwest::Client,
    database: Database,
    cache: Cache,
}

impl Shop {
    async fn order(&self, id: i32) -> Fallible<()> {
        let stock = format!("http://{}/stock/{id}", self.backend);
        self.http.get(stock).send().await?.bytes().await?;
        self.database.price(id).await?;
        self.cache.look_up(id).await?;
        Ok(())
    }
}

async fn show(
    State(shop): State<Shop>,
    Path((_, id)): Path<(String, i32)>,
) -> (StatusCode, String) {
    match shop.order(id).await {
        Ok(()) => (StatusCode::OK, String::new()),
        Err(error) => (StatusCode::BAD_GATEWAY, error.to_string()),
    }
}

async fn authenticate(mut request: Request, next: Next) -> Response {
    let token = request.headers().get("authorization").cloned();
    request.extensions_mut().insert(token);
    next.run(request).await
}

#[tokio::main]
async fn main() -> Fallible<()> {
    let (database, cache) = clients::open().await?;
    let shop = Shop {
        backend: env::var("BACKEND")?,
        http: reqwest::Client::new(),
        database,
        cache,
    };
    let orders = Router::new().route("/orders/{id}", get(show));
    let app = Router::new()
        .nest("/users/{name}", orders)
        .layer(middleware::from_fn(authenticate))
        .with_state(shop);
    let listener = tokio::net::TcpListener::bind(env::var("LISTEN")?).await?;
    Ok(axum::serve(listener, app).await?)
}
