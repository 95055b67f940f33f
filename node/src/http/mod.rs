//! The HTTP routes, and the one place where a failure becomes an HTTP status.

mod select;
mod viewings;
mod watch;
mod write;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::{self, HeaderValue};
use matinee_model::{Limit, TitleName};
use matinee_proto::Failure;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tower::ServiceExt;

pub use self::viewings::{Playback, Viewings};
use crate::Node;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RETRY_AFTER_S: &str = "5";
const NO_ROUTE: &str = "This is a Matinee node. Its dashboard is at /, and a title is at /v/NAME.\n";

/// Everything that is not one of these routes and says that it is gRPC goes to `grpc`.
pub fn router(node: Arc<Node>, grpc: Router) -> Router {
    let titles = Router::new()
        .route("/v/{*name}", get(watch::by_name).put(write::put).delete(write::delete).options(preflight))
        .route("/s/{ticket}/{*name}", get(watch::by_ticket).options(preflight))
        .layer(axum::middleware::from_fn_with_state(node.clone(), around_titles));

    let elsewhere = |request: Request| async move {
        match is_grpc(&request) {
            true => grpc.oneshot(request).await.into_response(),
            false => (StatusCode::NOT_FOUND, NO_ROUTE).into_response(),
        }
    };
    titles
        .route("/metrics", get(metrics))
        .merge(health())
        .fallback(elsewhere)
        .with_state(node.clone())
        .merge(crate::dashboard::router(node))
}

/// What a node that serves TLS still answers in the clear.
pub fn router_without_tls(node: Arc<Node>) -> Router {
    const ADVICE: &str = "this node speaks TLS; use https://";
    let advise = async |request: Request| match is_grpc(&request) {
        true => tonic::Status::from(Failure::Invalid(ADVICE.into())).into_http(),
        false => HttpError(Failure::Invalid(ADVICE.into())).into_response(),
    };
    health().fallback(advise).with_state(node)
}

fn is_grpc(request: &Request) -> bool {
    request
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

fn health() -> Router<Arc<Node>> {
    let alive = Router::new().route("/healthz", get("alive\n"));
    alive.route("/readyz", get(readiness))
}

async fn around_titles(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    allow_any_origin(match node.check_running() {
        Ok(()) => next.run(request).await,
        Err(stopping) => {
            let uri = request.uri().clone();
            send_elsewhere(&node, uri).await.ok_or(HttpError(stopping)).into_response()
        }
    })
}

async fn send_elsewhere(node: &Node, uri: http::Uri) -> Option<Redirect> {
    let other = crate::neighbours::url_of_one_that_is_running(node).await?;
    let path = uri.path_and_query().map_or("/", |path| path.as_str());
    Some(Redirect::temporary(&format!("{}{path}", other.trim_end_matches('/'))))
}

pub fn encode_path(path: &str) -> String {
    utf8_percent_encode(path, ESCAPED).to_string()
}

/// What follows the first `skip` parts of `path`, decoded exactly once: a name, or a file in a folder title.
fn path_in(path: &str, skip: usize) -> Result<TitleName, Failure> {
    let encoded = path.splitn(skip + 2, '/').nth(skip + 1).unwrap_or_default();
    Ok(percent_decode_str(encoded)
        .decode_utf8()
        .map_err(|_| Failure::Invalid("the name is not UTF-8".into()))?
        .parse()?)
}

/// A node without a leader still serves what it holds, so it is ready once it has looked for one.
async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    if node.check_running().is_err() || node.leader.is_draining(&node.config.name) {
        return (StatusCode::SERVICE_UNAVAILABLE, "draining or stopping\n");
    }
    match (node.leader.has_caught_up(), node.leader.is_in_touch()) {
        (true, true) => (StatusCode::OK, "ready\n"),
        (true, false) => (StatusCode::OK, "ready for local titles only: there is no leader\n"),
        (false, _) => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
    }
}

async fn metrics(State(node): State<Arc<Node>>, headers: http::HeaderMap) -> Result<Response, HttpError> {
    node.check_viewer(&headers)?;
    let text = crate::metrics::render(&node, &node.status().await);
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

async fn preflight() -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, DELETE"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers)
}

/// Lets a player on any page read responses, errors included. No right here comes from a cookie.
fn allow_any_origin(mut response: Response) -> Response {
    let exposed = "Accept-Ranges, Content-Length, Content-Range, ETag, Matinee-Route, Retry-After";
    let headers = response.headers_mut();
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(exposed));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub struct HttpError(Failure);

impl<Cause: Into<Failure>> From<Cause> for HttpError {
    fn from(cause: Cause) -> Self {
        Self(cause.into())
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let status = match &self.0 {
            Failure::Invalid(_) => StatusCode::BAD_REQUEST,
            Failure::Unauthorized(_) => StatusCode::UNAUTHORIZED,
            Failure::NoSuchTitle(_) => StatusCode::NOT_FOUND,
            Failure::Conflict(_) => StatusCode::CONFLICT,
            Failure::Refused(refusal) if refusal.limit == Limit::Storage => StatusCode::INSUFFICIENT_STORAGE,
            Failure::Refused(_) | Failure::Unavailable(_) | Failure::OutOfRange(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Failure::Damaged(_) | Failure::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let advice = match status {
            StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, RETRY_AFTER_S)]),
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (status, advice, format!("{}\n", self.0)).into_response()
    }
}
