//! The HTTP routes, and the one place where a failure becomes an HTTP status.

pub mod content;
pub mod health;
pub mod index;
mod manifest;
pub mod read;
pub mod select;
pub mod write;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::get;
use http::StatusCode;
use http::header::{self, HeaderValue};
use http::request::Parts;
use matinee_model::Limit;
use matinee_proto::Failure;
use tower::ServiceExt;

use super::access::Access;
use super::proxy::Front;
use super::ticket::Tickets;
use crate::cluster::Neighbours;
use crate::library::Library;
use crate::stopping::Stopping;

const RETRY_AFTER_S: &str = "5";
const NO_ROUTE: &str =
    "This is a Matinee node. Its dashboard is at /, its films are at /watch/, and a title is at /v/NAME.\n";

/// What the routes of titles need.
pub struct Titles {
    pub library: Arc<Library>,
    pub access: Arc<Access>,
    pub tickets: Arc<Tickets>,
    pub stopping: Arc<Stopping>,
    pub neighbours: Arc<Neighbours>,
}

/// Everything that is neither a title's route nor one of `others`, and says that it is gRPC, goes to `grpc`.
pub fn router(titles: Arc<Titles>, others: Router, grpc: Router) -> Router {
    let routes = Router::new()
        .route("/v", get(async |request: Parts| redirect(&request, "/v/", request.uri.query())))
        .route("/v/", get(read::by_name).options(preflight))
        .route("/v/{*name}", get(read::by_name).put(write::put).delete(write::delete).options(preflight))
        .route("/s/{ticket}/{*name}", get(read::by_ticket).options(preflight))
        .layer(axum::middleware::from_fn_with_state(titles.clone(), around_titles));

    let elsewhere = |request: Request| async move {
        match is_grpc(&request) {
            true => grpc.oneshot(request).await.into_response(),
            false => (StatusCode::NOT_FOUND, NO_ROUTE).into_response(),
        }
    };
    routes.with_state(titles).merge(others).fallback(elsewhere)
}

/// What a node that serves TLS still answers in the clear.
pub fn router_without_tls(health: Router) -> Router {
    const ADVICE: &str = "this node speaks TLS; use https://";
    let advise = async |request: Request| match is_grpc(&request) {
        true => tonic::Status::from(Failure::Invalid(ADVICE.into())).into_http(),
        false => HttpError(Failure::Invalid(ADVICE.into())).into_response(),
    };
    health.fallback(advise)
}

fn is_grpc(request: &Request) -> bool {
    request
        .headers()
        .get(header::CONTENT_TYPE)
        .is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"))
}

async fn around_titles(State(titles): State<Arc<Titles>>, request: Request, next: Next) -> Response {
    let Err(stopping) = titles.stopping.check_running() else {
        return allow_any_origin(offer_basic(request, next).await);
    };
    let path = request.uri().path_and_query().map_or("/", |path| path.as_str()).to_owned();
    // Whoever comes through a proxy may reach no other node. It is the proxy that tries the next.
    let is_direct = request.extensions().get::<Front>().is_none_or(|front| !front.is_proxied);
    let other = titles.neighbours.url_of_one_that_is_running().await.filter(|_| is_direct);
    let redirect = other.map(|other| Redirect::temporary(&format!("{}{path}", other.trim_end_matches('/'))));
    allow_any_origin(redirect.ok_or(HttpError(stopping)).into_response())
}

/// To a `path` of this node, as the client sees it.
pub fn redirect(request: &Parts, path: &str, query: Option<&str>) -> Response {
    let (prefix, query) =
        (&Front::of(request).prefix, query.map(|query| format!("?{query}")).unwrap_or_default());
    Redirect::temporary(&format!("{prefix}{path}{query}")).into_response()
}

async fn preflight() -> impl IntoResponse {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET, HEAD, PUT, DELETE"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers)
}

/// Kodi, VLC and the clients of WebDAV send a password only once they are asked for one.
pub async fn offer_basic(request: Request, next: Next) -> Response {
    let headers = request.headers();
    // A browser would ask its user, in the middle of some page's request, and would then send it unasked.
    let is_from_page = headers.get("sec-fetch-mode").is_some_and(|mode| mode != "navigate")
        || headers.contains_key(header::ORIGIN);
    let mut response = next.run(request).await;
    if response.status() == StatusCode::UNAUTHORIZED && !is_from_page {
        let challenge = HeaderValue::from_static("Basic realm=\"Matinee\", charset=\"UTF-8\"");
        response.headers_mut().append(header::WWW_AUTHENTICATE, challenge);
    }
    response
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

pub struct HttpError(pub Failure);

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
            Failure::NoSuchTitle(_) | Failure::UnheardOf(_) => StatusCode::NOT_FOUND,
            Failure::Conflict(_) => StatusCode::CONFLICT,
            Failure::Unmet(_) => StatusCode::PRECONDITION_FAILED,
            Failure::Refused(refusal) if refusal.limit == Limit::Storage => StatusCode::INSUFFICIENT_STORAGE,
            Failure::Refused(_) | Failure::Unavailable(_) | Failure::OutOfRange(_) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Failure::Damaged(_) | Failure::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let advice = match status {
            StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, RETRY_AFTER_S)]),
            // A cache in front must not remember what a node says while it is cut off.
            StatusCode::NOT_FOUND => Some([(header::CACHE_CONTROL, "no-store")]),
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (status, advice, format!("{}\n", self.0)).into_response()
    }
}
