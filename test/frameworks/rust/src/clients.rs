//! The clients of PostgreSQL and Redis, which the variable CLIENTS chooses.

use std::{env, error::Error};

use deadpool_postgres::tokio_postgres::NoTls;
use deadpool_redis::redis::{AsyncCommands, Client, aio::MultiplexedConnection};
use sqlx::{AssertSqlSafe, PgPool, postgres::PgPoolOptions};
use tokio::sync::{mpsc, oneshot};

pub type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

type Job = (i32, oneshot::Sender<Fallible<()>>);

#[derive(Clone)]
pub enum Database {
    Sqlx(PgPool),
    TokioPostgres(deadpool_postgres::Pool),
    /// One task runs the queries of all requests.
    Worker(mpsc::Sender<Job>),
}

#[derive(Clone)]
pub enum Cache {
    Pooled(deadpool_redis::Pool),
    Shared(MultiplexedConnection),
}

pub async fn open() -> Fallible<(Database, Cache)> {
    let (postgres, redis) = (env::var("DATABASE_URL")?, env::var("REDIS_URL")?);
    let size: u32 = env::var("POOL_SIZE")?.parse()?;
    let sqlx = |size| {
        PgPoolOptions::new()
            .max_connections(size)
            .connect(&postgres)
    };
    let mut pooled = deadpool_redis::Config::from_url(&redis);
    pooled.pool = Some(deadpool_redis::PoolConfig::new(size as usize));
    let pooled = Cache::Pooled(pooled.create_pool(None)?);
    Ok(match env::var("CLIENTS")?.as_str() {
        "sqlx" => (Database::Sqlx(sqlx(size).await?), pooled),
        "tokio-postgres" => {
            let manager = deadpool_postgres::Manager::new(postgres.parse()?, NoTls);
            let pool = deadpool_postgres::Pool::builder(manager).max_size(size as usize);
            (Database::TokioPostgres(pool.build()?), pooled)
        }
        _ => {
            let (jobs, mut queue) = mpsc::channel::<Job>(1024);
            let pool = sqlx(1).await?;
            tokio::spawn(async move {
                while let Some((id, done)) = queue.recv().await {
                    drop(done.send(with_sqlx(&pool, id).await));
                }
            });
            let shared = Client::open(redis)?
                .get_multiplexed_async_connection()
                .await?;
            (Database::Worker(jobs), Cache::Shared(shared))
        }
    })
}

fn statement(id: i32) -> String {
    format!("SELECT price($1) AS mark_{}", id % 16)
}

async fn with_sqlx(pool: &PgPool, id: i32) -> Fallible<()> {
    let query = sqlx::query(AssertSqlSafe(statement(id)));
    query.bind(id).fetch_one(pool).await?;
    Ok(())
}

impl Database {
    pub async fn price(&self, id: i32) -> Fallible<()> {
        match self {
            Self::Sqlx(pool) => with_sqlx(pool, id).await,
            Self::TokioPostgres(pool) => {
                let client = pool.get().await?;
                let prepared = client.prepare_cached(&statement(id)).await?;
                client.query_one(&prepared, &[&i64::from(id)]).await?;
                Ok(())
            }
            Self::Worker(jobs) => {
                let (done, outcome) = oneshot::channel();
                jobs.send((id, done)).await?;
                outcome.await?
            }
        }
    }
}

impl Cache {
    pub async fn look_up(&self, id: i32) -> Fallible<usize> {
        let keys = vec![format!("order:{id}"); id as usize % 16 + 1];
        Ok(match self {
            Self::Pooled(pool) => pool.get().await?.exists(keys).await?,
            Self::Shared(connection) => connection.clone().exists(keys).await?,
        })
    }
}
