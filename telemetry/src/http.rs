//! The three endpoints, with one request to a connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::{ALLOW, CONTENT_TYPE};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use proofmill_pipeline::file::Pipeline;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::metrics::{self, Metrics};
use crate::{Error, reporter};

const MOST_CONNECTIONS: usize = 64;
const LONGEST_HEAD: usize = 16 << 10;
const CONNECTION_DEADLINE: Duration = Duration::from_secs(10);
const AFTER_FAILED_ACCEPT: Duration = Duration::from_secs(1);

type Reply = (StatusCode, String);

/// Turns metrics on, and serves `/metrics`, `/healthz` and `/readyz` for as long as the runtime lasts.
pub async fn serve(address: SocketAddr, pipeline: &Pipeline) -> Result<(), Error> {
    let refused = |cause| Error::Listen(address, cause);
    let listener = TcpListener::bind(address).await.map_err(refused)?;
    let metrics = metrics::turn_on(pipeline)?;
    tracing::info!("metrics are at http://{}/metrics", listener.local_addr().map_err(refused)?);
    tokio::spawn(accept(listener, metrics));
    Ok(())
}

async fn accept(listener: TcpListener, metrics: &'static Metrics) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((stream, peer)) => drop(tokio::spawn(async move {
                let answered = timeout(CONNECTION_DEADLINE, answer(stream, metrics)).await;
                if let Err(cause) = answered.unwrap_or_else(|late| Err(late.into())) {
                    tracing::debug!("cannot answer {peer} on the metrics port: {cause}");
                }
                drop(place);
            })),
            Err(cause) => {
                tracing::warn!("cannot accept a connection on the metrics port: {cause}");
                sleep(AFTER_FAILED_ACCEPT).await;
            }
        }
    }
}

async fn answer(stream: TcpStream, metrics: &Metrics) -> Result<(), Box<dyn std::error::Error>> {
    let respond = service_fn(|request: Request<_>| async move {
        let (status, body) = match *request.method() {
            Method::GET | Method::HEAD => page(request.uri().path(), metrics).await,
            _ => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned()),
        };
        let response = Response::builder().status(status).header(ALLOW, "GET, HEAD");
        response.header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body)
    });
    let mut server = http1::Builder::new();
    server.keep_alive(false).half_close(true).max_buf_size(LONGEST_HEAD);
    Ok(server.serve_connection(TokioIo::new(stream), respond).await?)
}

async fn page(path: &str, metrics: &Metrics) -> Reply {
    let verdict = |health: Result<(), &str>| match health {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    };
    match path {
        "/metrics" => match metrics.render(reporter::quarantined()) {
            Ok(text) => (StatusCode::OK, text),
            Err(cause) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{cause}\n")),
        },
        "/healthz" => verdict(reporter::liveness().await),
        "/readyz" => verdict(reporter::readiness().await),
        _ => (StatusCode::NOT_FOUND, "there are /metrics, /healthz and /readyz\n".to_owned()),
    }
}
