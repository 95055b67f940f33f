//! The library by the S3 API, on a port of its own. A bucket is the first part of a name.
//!
//! s3s speaks the protocol and checks signatures, behind a [`gate`] that closes its gaps. Buckets, folder markers and the
//! parts of uploads are all titles, so there is no second store.

mod acl;
mod amend;
mod asked;
mod auth;
mod buckets;
mod checksums;
mod chunks;
mod errors;
mod gate;
mod keys;
mod listing;
mod multipart;
mod operations;
mod read;
mod slow;
mod write;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{S3Error, s3_error};

use super::access::Access;
use super::http::content::may_run;
use crate::library::Library;
use crate::stopping::Stopping;

/// Enough for the list of 10,000 parts, or of 1,000 long keys.
const MOST_XML_BYTES: usize = 4 * 1024 * 1024;

#[derive(Clone)]
pub struct Service {
    pub library: Arc<Library>,
    pub access: Arc<Access>,
    pub stopping: Arc<Stopping>,
    /// An upload to which nothing has been added for this long is cleared away.
    pub abandon_after: Duration,
}

pub fn router(service: Service) -> Router {
    let mut config = S3Config::default();
    config.xml_max_body_size = MOST_XML_BYTES;

    let mut builder = S3ServiceBuilder::new(service.clone());
    builder.set_config(Arc::new(StaticConfigProvider::new(config.into())));
    builder.set_auth(service.clone());
    builder.set_access(service);
    builder.set_validation(keys::AnyFolder);
    Router::new().fallback(answer).with_state(builder.build())
}

async fn answer(State(service): State<S3Service>, request: Request) -> Response {
    let is_from_page = request.headers().contains_key(header::ORIGIN);
    let awaits_continue = request.headers().contains_key(header::EXPECT);
    let is_empty = request.headers().get(header::CONTENT_LENGTH).is_some_and(|length| length == "0");
    let id = format!("{:016X}", rand::random::<u64>());
    let mut response = match *request.method() {
        Method::OPTIONS => preflight(request.headers()),
        _ if slow::may_be_slow(&request) => {
            slow::keep_alive(slow::QUIET, respond(service, request, id.clone())).await
        }
        _ => respond(service, request, id.clone()).await,
    };

    // hyper says "100 Continue" only when a body is read. Many releases of botocore misread whatever follows on a
    // connection that has had an answer in its place.
    if awaits_continue && (is_empty || !response.status().is_success()) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }

    let headers = response.headers_mut();
    if headers.get(header::CONTENT_TYPE).is_some_and(|own| may_run(own.to_str().unwrap_or_default())) {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    }
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.extend(id.parse().map(|id| (s3s::header::X_AMZ_REQUEST_ID, id)));

    // No right comes from a cookie, so any page may ask.
    headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    if is_from_page {
        let names = headers.keys().map(|name| name.as_str()).collect::<Vec<_>>().join(", ");
        headers.extend(names.parse().map(|names| (header::ACCESS_CONTROL_EXPOSE_HEADERS, names)));
    }
    response
}

/// What s3s answers, put right where it differs from Amazon.
async fn respond(service: S3Service, request: Request, id: String) -> Response {
    let (mut head, body) = pass_on(&service, request).await.unwrap_or_else(refusal).into_parts();
    let body = match head.status {
        StatusCode::OK if head.headers.contains_key(header::CONTENT_RANGE) => {
            head.status = StatusCode::PARTIAL_CONTENT;
            body
        }
        StatusCode::NOT_MODIFIED => Body::empty(),
        status if !status.is_success() => {
            let xml = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
            let end = format!("<RequestId>{id}</RequestId></Error>");
            Body::from(String::from_utf8_lossy(&xml).replacen("</Error>", &end, 1))
        }
        _ => body,
    };
    Response::from_parts(head, body)
}

async fn pass_on(service: &S3Service, request: Request) -> Result<Response, S3Error> {
    let (request, asked) = gate::admit(request)?;
    let response = service.call(request).await.map_err(|_| s3_error!(InternalError))?;
    // s3s can only say that a body broke off, and not why.
    asked.take_fault().filter(|_| !response.status().is_success()).map_or(Ok(response.map(Body::new)), Err)
}

fn refusal(error: S3Error) -> Response {
    error.to_http_response().map_or_else(
        |_| StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        |response| response.map(Body::new),
    )
}

fn preflight(asked: &HeaderMap) -> Response {
    let headers = [
        (header::ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static("GET, HEAD, PUT, POST, DELETE")),
        (header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("86400")),
    ];
    let allowed = asked
        .get(header::ACCESS_CONTROL_REQUEST_HEADERS)
        .map(|names| [(header::ACCESS_CONTROL_ALLOW_HEADERS, names.clone())]);
    (headers, allowed, ()).into_response()
}
