//! The response to a `GET` or `HEAD` of a title that has been found: its status, its headers and its bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::Stream;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use matinee_media::names::{UNKNOWN_TYPE, media_type};
use matinee_model::TitleName;
use matinee_proto::{Failure, Record};

use super::select::{Selection, Validators, select};
use super::{HttpError, manifest};
use crate::api::paths::encode_path;
use crate::library::{Body, Library, Viewer};

const ROUTE: HeaderName = HeaderName::from_static("matinee-route");

/// The part of `path` that is within a folder title.
pub fn file_in<'a>(title: &Record, path: &'a TitleName) -> Option<&'a str> {
    title.folder.as_ref().and(path.as_str().strip_prefix(title.name.as_str())?.strip_prefix('/'))
}

/// Where a title, or a `file` of it, is in its stored bytes, and its media type. A `viewer` reads a folder's index on
/// their own grant.
pub async fn locate<'a>(
    library: &Library,
    viewer: Option<Viewer>,
    title: &'a Arc<Record>,
    file: Option<&str>,
) -> Result<(Range<u64>, &'a str), Failure> {
    let Some(file) = file else { return Ok((0..title.size.0, title.content_type.as_str())) };
    let index = match viewer {
        Some(viewer) => library.viewings.index(&library.indexes, viewer, title).await?,
        None => library.indexes.of(title.clone()).await?,
    };
    let stored =
        index.find(file).ok_or_else(|| Failure::NoSuchTitle(format!("the title has no file {file:?}")))?;
    Ok((stored, media_type(file).unwrap_or(UNKNOWN_TYPE)))
}

pub async fn respond(
    library: &Arc<Library>,
    viewer: Viewer,
    title: Arc<Record>,
    path: &TitleName,
    request: &Parts,
) -> Result<Response, HttpError> {
    let (file, is_head) = (file_in(&title, path), request.method == Method::HEAD);
    if let (Some(playlist), None) = (title.playlist(), file) {
        let path = format!("{}/{}", request.uri.path(), encode_path(playlist));
        return Ok(manifest::redirect_to_playlist(request, &path, request.uri.query()));
    }
    let (stored, content_type) = locate(library, (!is_head).then_some(viewer), &title, file).await?;
    if file.is_some()
        && file == title.playlist()
        && let Some(response) =
            Box::pin(manifest::with_its_base(library, &title, stored.clone(), request)).await?
    {
        return Ok(response);
    }

    let (validators, size) = (Validators::of(&title), stored.end - stored.start);
    let mut headers = HeaderMap::with_capacity(16);
    let mut set =
        |name, value: &str| HeaderValue::from_str(value).map(|value| headers.insert(name, value)).ok();
    set(header::ETAG, &validators.etag);
    set(header::LAST_MODIFIED, &httpdate::fmt_http_date(validators.modified.min(SystemTime::now())));
    set(header::ACCEPT_RANGES, "bytes");
    // A name may be given to a new version at any time.
    set(header::CACHE_CONTROL, "no-cache");

    let (status, range) = match select(&request.headers, &validators, size, is_head) {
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
    if may_run(content_type) {
        set(header::CONTENT_SECURITY_POLICY, "sandbox");
    }
    // Only S3 takes bytes that are packed.
    if let Some(encoding) = title.attributes.as_ref().and_then(|own| own.headers.get("content-encoding")) {
        set(header::CONTENT_ENCODING, encoding);
    }
    if is_head || range.is_empty() {
        return Ok((status, headers).into_response());
    }

    let (range, is_part) =
        (stored.start + range.start..stored.start + range.end, file.is_some() || range != (0..size));
    let (is_local, body) = begin(library.respond(viewer, title.clone(), range, is_part).await?).await?;
    set(ROUTE, if is_local { "local" } else { "remote" });

    let mut response = Response::new(axum::body::Body::from_stream(body));
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    Ok(response)
}

/// An uploaded page or image must never run with the rights of this origin. A type can hide another behind a comma.
pub fn may_run(content_type: &str) -> bool {
    let is_played = content_type.starts_with("video/") || content_type.starts_with("audio/");
    !is_played || content_type.contains([',', '+'])
}

/// Fetches the first bytes before the headers go, while a failure can still have its status. Also says whether the
/// response needs nothing from the link.
pub async fn begin(mut body: Body) -> Result<(bool, impl Stream<Item = Result<Bytes, Failure>>), Failure> {
    let mut next = body.next().await?;
    let is_local = body.is_local();
    let bytes = async_stream::stream! {
        while let Some(bytes) = next {
            yield Ok(bytes);
            match body.next().await {
                Ok(bytes) => next = bytes,
                // This breaks the connection, so a short body never looks whole.
                Err(cause) => return yield Err(cause),
            }
        }
    };
    Ok((is_local, bytes))
}
