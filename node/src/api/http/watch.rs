//! `GET` and `HEAD` of a title.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use matinee_model::TitleName;
use matinee_proto::{Failure, Record};

use super::select::{Selection, Start, Validators, select, start_of};
use super::{HttpError, Titles};
use crate::api::paths::{encode_path, path_in};
use crate::library::upload::{UNKNOWN_TYPE, type_by_name};
use crate::library::{Intent, Library, Playback, Viewer};

const ROUTE: HeaderName = HeaderName::from_static("matinee-route");
const VIEWER_COOKIE: &str = "matinee_viewer";
const SHARED_ADDRESS_TICKET_S: u64 = 86_400;

pub async fn by_name(State(titles): State<Arc<Titles>>, request: Parts) -> Result<Response, HttpError> {
    let library = &titles.library;
    titles.access.check_viewer(&request.headers)?;
    if let Some(path) = request.uri.path().strip_suffix('/') {
        return Ok(redirect(path, request.uri.query()));
    }
    let (path, viewer) = (path_in(request.uri.path(), 1)?, viewer_of(&request));

    let turn = library.viewings.turn_to_open(viewer, &path).await;
    let Some(watched) = library.viewings.title_of(viewer, &path) else {
        let (shared, wanted, intent) = (library.clone(), path.clone(), intent_of(&request));
        let find = async move { shared.finder.title_along(&wanted, intent).await };
        let title = library.viewings.open(viewer, turn, find).await?;
        return respond(library, viewer, title, &path, &request).await;
    };
    drop(turn);

    // Whoever is watching need not wait for an election to learn that the name has not changed, and keeps
    // to the version of a folder whose playlist they have read.
    let can_look_up = library.finder.can_look_up(&path);
    let mut as_before = Box::pin(respond_by_name(&titles, viewer, watched.clone(), &path, &request));
    if !is_first_request(&watched, &path) || !can_look_up {
        return as_before.await;
    }

    // The name has rarely changed, so a seek asks for its bytes while the leader is asked about that.
    let mut lookup = Box::pin(library.finder.title_along(&path, Intent::Describe));
    let (found, response) = tokio::select! {
        biased;
        found = &mut lookup => (found?, None),
        response = &mut as_before => (lookup.await?, Some(response)),
    };
    match response {
        _ if found.title.version != watched.version => {
            drop((as_before, response));
            respond_by_name(&titles, viewer, found.title, &path, &request).await
        }
        Some(response) => response,
        None => as_before.await,
    }
}

async fn respond_by_name(
    titles: &Titles,
    viewer: Viewer,
    title: Arc<Record>,
    path: &TitleName,
    request: &Parts,
) -> Result<Response, HttpError> {
    // Segments come one at a time, so only their playlist can tell a second person at an address from the first.
    let is_second_person = title.folder.is_some()
        && is_first_request(&title, path)
        && !viewer.is_named
        && titles.library.viewings.is_mid_title(viewer, &title);
    if is_second_person {
        return Ok(redirect(&titles.tickets.path_for(&title, Some(SHARED_ADDRESS_TICKET_S)), None));
    }
    respond(&titles.library, viewer, title, path, request).await
}

fn is_first_request(title: &Record, path: &TitleName) -> bool {
    title.folder.is_none() || file_in(title, path).is_none_or(|file| Some(file) == title.playlist())
}

/// A grant is asked for with the title only if the request is sure to be answered with bytes.
fn intent_of(request: &Parts) -> Intent {
    let offset = match start_of(&request.headers) {
        Start::At(offset) if request.method == Method::GET => Some(offset),
        Start::NearEnd if request.method == Method::GET => None,
        _ => return Intent::Describe,
    };
    Intent::Watch { offset, address: address_of(request), is_returning: false }
}

pub async fn by_ticket(State(titles): State<Arc<Titles>>, request: Parts) -> Result<Response, HttpError> {
    let library = &titles.library;
    let (text, path) =
        (request.uri.path().split('/').nth(2).unwrap_or_default(), path_in(request.uri.path(), 2)?);
    let ticket = match titles.tickets.check(text) {
        Ok(ticket) => ticket,
        Err(cause) => return Ok((StatusCode::FORBIDDEN, format!("{cause}\n")).into_response()),
    };

    let viewer = Viewer::new(&format!("ticket {}", ticket.viewer), true, address_of(&request));
    let turn = library.viewings.turn_to_open(viewer, &path).await;
    let title = match library.viewings.title_of(viewer, &path).filter(|title| title.version == ticket.version)
    {
        Some(title) => {
            drop(turn);
            title
        }
        None => {
            let (shared, intent) = (library.clone(), intent_of(&request));
            library
                .viewings
                .open(viewer, turn, async move { shared.finder.title_of(ticket.version, intent).await })
                .await?
        }
    };
    if title.name != path && file_in(&title, &path).is_none() {
        return Ok((StatusCode::FORBIDDEN, "this address is for another title\n").into_response());
    }
    respond(library, viewer, title, &path, &request).await
}

/// The part of `path` that is within a folder title.
fn file_in<'a>(title: &Record, path: &'a TitleName) -> Option<&'a str> {
    title.folder.as_ref().and(path.as_str().strip_prefix(title.name.as_str())?.strip_prefix('/'))
}

fn redirect(path: &str, query: Option<&str>) -> Response {
    Redirect::temporary(&query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}")))
        .into_response()
}

fn address_of(request: &Parts) -> Option<IpAddr> {
    request.extensions.get().map(SocketAddr::ip)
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

    match named.filter(|name| !name.is_empty()) {
        Some(name) => Viewer::new(&format!("named {name}"), true, address_of(request)),
        None => Viewer::new(
            &format!("at {:?} with {:?}", address_of(request), text(header::USER_AGENT).next()),
            false,
            address_of(request),
        ),
    }
}

async fn respond(
    library: &Library,
    viewer: Viewer,
    title: Arc<Record>,
    path: &TitleName,
    request: &Parts,
) -> Result<Response, HttpError> {
    let file = file_in(&title, path);
    if let (Some(playlist), None) = (title.playlist(), file) {
        return Ok(redirect(
            &format!("{}/{}", request.uri.path(), encode_path(playlist)),
            request.uri.query(),
        ));
    }
    let (stored, content_type) = match file {
        None => (0..title.size.0, title.content_type.as_str()),
        Some(file) => {
            let index = match request.method {
                Method::HEAD => library.indexes.of(title.clone()).await?,
                _ => library.viewings.index(&library.indexes, viewer, &title).await?,
            };
            let stored = index
                .find(file)
                .ok_or_else(|| Failure::NoSuchTitle(format!("the title has no file {file:?}")))?;
            (stored, type_by_name(file).unwrap_or(UNKNOWN_TYPE))
        }
    };

    let validators = Validators::of(&title);
    let size = stored.end - stored.start;
    let mut headers = HeaderMap::with_capacity(16);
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
    set(header::CONTENT_TYPE, content_type);
    if !content_type.starts_with("video/") && !content_type.starts_with("audio/") {
        // An uploaded page or image never runs with the rights of this origin.
        set(header::CONTENT_SECURITY_POLICY, "sandbox");
    }
    if request.method == Method::HEAD || range.is_empty() {
        return Ok((status, headers).into_response());
    }

    // The first bytes are fetched before the headers go, while a failure can still have its status.
    let (range, is_part) =
        (stored.start + range.start..stored.start + range.end, file.is_some() || range != (0..size));
    let mut playback = Playback::start(library.viewings.clone(), viewer, title, range, is_part).await?;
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
    let mut response = Response::new(Body::from_stream(body));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}
