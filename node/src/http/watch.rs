//! `GET` and `HEAD` of a title.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use matinee_proto::{Failure, Record};

use super::select::{Selection, Validators, select};
use super::viewings::{Playback, Viewer};
use super::{HttpError, name_in};
use crate::ticket::Ticket;
use crate::{Node, unix_s};

const ROUTE: HeaderName = HeaderName::from_static("matinee-route");
const VIEWER_COOKIE: &str = "matinee_viewer";
/// The last second of the year 9999, after which an HTTP date cannot be written.
const LAST_DATE_UNIX_S: i64 = 253_402_300_799;

pub async fn by_name(State(node): State<Arc<Node>>, request: Parts) -> Result<Response, HttpError> {
    node.check_viewer(&request.headers)?;
    let (name, viewer) = (name_in(request.uri.path(), 1)?, viewer_of(&request));
    // Whoever is watching need not wait for an election to learn that the name has not changed.
    let watched = node.viewings.title_of(viewer, &name).filter(|_| !node.leader.is_in_touch());
    let title = match watched {
        Some(title) => title,
        None => node.title_named(&name).await?,
    };
    respond(node, viewer, title, &request).await
}

pub async fn by_ticket(State(node): State<Arc<Node>>, request: Parts) -> Result<Response, HttpError> {
    let (path, config) = (request.uri.path(), &node.config);
    let (text, name) = (path.split('/').nth(2).unwrap_or_default(), name_in(path, 2)?);
    let ticket = match Ticket::check(
        text,
        &config.credentials.ticket_key(),
        Ticket::issuer_of(config.name.as_str()),
        unix_s(),
    ) {
        Ok(ticket) => ticket,
        Err(cause) => return Ok((StatusCode::FORBIDDEN, format!("{cause}\n")).into_response()),
    };

    let viewer = Viewer(blake3::hash(format!("ticket {}", ticket.viewer).as_bytes()));
    let title = match node.viewings.title_of(viewer, &name).filter(|title| title.version == ticket.version) {
        Some(title) => title,
        None => node.title_at(&name, ticket.version).await?,
    };
    respond(node, viewer, title, &request).await
}

/// By `?viewer=`, else by a cookie, else by the address and the User-Agent.
fn viewer_of(request: &Parts) -> Viewer {
    let text = |name| request.headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    let named = request
        .uri
        .query()
        .into_iter()
        .flat_map(|query| query.split('&'))
        .find_map(|pair| pair.strip_prefix("viewer="));
    let mut cookies = text(header::COOKIE).flat_map(|list| list.split(';'));
    let named = named
        .or_else(|| cookies.find_map(|cookie| cookie.trim().strip_prefix(VIEWER_COOKIE)?.strip_prefix('=')));

    let description = match named.filter(|name| !name.is_empty()) {
        Some(name) => format!("named {name}"),
        None => format!(
            "at {:?} with {:?}",
            request.extensions.get().map(SocketAddr::ip),
            text(header::USER_AGENT).next()
        ),
    };
    Viewer(blake3::hash(description.as_bytes()))
}

async fn respond(
    node: Arc<Node>,
    viewer: Viewer,
    title: Arc<Record>,
    request: &Parts,
) -> Result<Response, HttpError> {
    let created = Duration::from_secs(title.created_unix_s.clamp(0, LAST_DATE_UNIX_S) as u64);
    let (validators, size) =
        (Validators { etag: format!("\"{}\"", title.version), modified: UNIX_EPOCH + created }, title.size.0);
    let mut headers = HeaderMap::new();
    let mut set =
        |name, value: &str| HeaderValue::from_str(value).map(|value| headers.insert(name, value)).ok();
    set(header::ETAG, &validators.etag);
    set(header::LAST_MODIFIED, &httpdate::fmt_http_date(validators.modified));
    set(header::ACCEPT_RANGES, "bytes");
    // A name may be given to a new version at any time.
    set(header::CACHE_CONTROL, "no-cache");

    let (status, range) = match select(&request.headers, &validators, size) {
        Selection::Whole => (StatusCode::OK, 0..size),
        Selection::Part(range) => {
            set(header::CONTENT_RANGE, &format!("bytes {}-{}/{size}", range.start, range.end - 1));
            (StatusCode::PARTIAL_CONTENT, range)
        }
        Selection::Unsatisfiable => {
            set(header::CONTENT_RANGE, &format!("bytes */{size}"));
            return Ok((StatusCode::RANGE_NOT_SATISFIABLE, headers).into_response());
        }
        Selection::NotModified => return Ok((StatusCode::NOT_MODIFIED, headers).into_response()),
        Selection::PreconditionFailed => {
            return Ok((StatusCode::PRECONDITION_FAILED, headers).into_response());
        }
    };
    set(header::CONTENT_LENGTH, &(range.end - range.start).to_string());
    set(header::CONTENT_TYPE, &title.content_type);
    if !title.content_type.starts_with("video/") && !title.content_type.starts_with("audio/") {
        // An uploaded page or image never runs with the rights of this origin.
        set(header::CONTENT_SECURITY_POLICY, "sandbox");
    }
    if request.method == Method::HEAD || range.is_empty() {
        return Ok((status, headers).into_response());
    }

    // The first bytes are fetched before the headers go, while a failure can still have its status.
    let mut playback =
        Playback::start(node, viewer, title, range, request.headers.contains_key(header::RANGE)).await?;
    let mut next = playback.next().await?;
    set(ROUTE, if playback.is_local() { "local" } else { "remote" });

    let body = async_stream::stream! {
        while let Some(bytes) = next {
            yield Ok::<_, Failure>(bytes);
            match playback.next().await {
                Ok(bytes) => next = bytes,
                // This breaks the connection, so a short body never looks whole.
                Err(cause) => return yield Err(cause),
            }
        }
    };
    Ok((status, headers, Body::from_stream(body)).into_response())
}
