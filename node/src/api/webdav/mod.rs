//! The library by WebDAV (RFC 4918), at `/dav/`.
//!
//! dav-server speaks the protocol and keeps the locks, over the [`Files`] of the library. Reading goes round it, since
//! that is a viewing like any other.

mod files;
mod times;
mod transfer;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use bytes::Bytes;
use dav_server::DavHandler;
use dav_server::davpath::DavPath;
use dav_server::memls::MemLs;
use http::request::Parts;
use http::{Method, StatusCode, header};
use matinee_proto::Failure;

use self::files::Files;
use self::transfer::Destination;
use super::http::{HttpError, Titles, offer_basic, read, redirect, write};
use super::paths::{folder_in, path_in};
use super::proxy::Front;
use crate::library::Clearance;

/// The parser of XML recurses, so a body may have this many tags at most.
const MOST_TAGS: usize = 400;
const MOST_XML_BYTES: usize = 64 * 1024;

const FINITE_DEPTH: &str = r#"<?xml version="1.0"?><error xmlns="DAV:"><propfind-finite-depth/></error>"#;

struct WebDav {
    titles: Arc<Titles>,
    locks: Box<MemLs>,
}

pub fn router(titles: Arc<Titles>) -> Router {
    let routes = ["/dav", "/dav/", "/dav/{*name}"]
        .iter()
        .fold(Router::new(), |routes, path| routes.route(path, any(answer)));
    routes
        .layer(axum::middleware::from_fn(offer_basic))
        .with_state(Arc::new(WebDav { titles, locks: MemLs::new() }))
}

async fn answer(State(dav): State<Arc<WebDav>>, request: Request) -> Result<Response, HttpError> {
    let (titles, (request, body)) = (&dav.titles, request.into_parts());
    let clearance = match request.method.as_str() {
        "GET" | "HEAD" | "OPTIONS" | "PROPFIND" => titles.access.check_viewer(&request.headers)?,
        _ => titles.access.check_writer(&request.headers).map(|()| Clearance::Full)?,
    };
    titles.stopping.check_running()?;

    let mut response = match request.method {
        Method::GET | Method::HEAD => get(titles, clearance, &request).await?,
        Method::PUT if let Some(refusal) = write::refuse_body(&request) => refusal,
        Method::PATCH => StatusCode::METHOD_NOT_ALLOWED.into_response(),
        Method::OPTIONS => without_patch(Box::pin(dav.handle(clearance, request, body)).await?),
        _ => Box::pin(dav.handle(clearance, request, body)).await?,
    };
    response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, http::HeaderValue::from_static("nosniff"));
    Ok(response)
}

/// dav-server offers to change part of a file, which a title does not allow.
fn without_patch(mut options: Response) -> Response {
    for name in ["allow", "dav"] {
        let Some(value) = options.headers_mut().get_mut(name) else { continue };
        let offers = value.to_str().unwrap_or_default().split(',');
        let kept: Vec<_> =
            offers.filter(|offer| !matches!(offer.trim(), "PATCH" | "sabredav-partialupdate")).collect();
        if let Ok(kept) = kept.join(",").parse() {
            *value = kept;
        }
    }
    options
}

/// A folder has no bytes, so a browser is shown its index.
async fn get(titles: &Titles, clearance: Clearance, request: &Parts) -> Result<Response, HttpError> {
    let path = request.uri.path();
    let missing = match path_in(path, 1) {
        Ok(name) => match read::serve(titles, &name, request).await {
            Err(HttpError(missing @ Failure::NoSuchTitle(_))) => missing,
            response => return response,
        },
        Err(_) => Failure::NoSuchTitle("there is no such folder".into()),
    };
    let folder = folder_in(path, 1)?;
    if !titles.library.tree().await?.seen_with(clearance).has_folder(&folder) {
        return Err(missing.into());
    }
    Ok(redirect(request, &format!("/v/{}", super::paths::encode_path(&folder)), None))
}

impl WebDav {
    async fn handle(
        &self,
        clearance: Clearance,
        mut request: Parts,
        body: Body,
    ) -> Result<Response, HttpError> {
        let prefix = Front::of(&request).prefix.clone();
        let root = percent_encoding::percent_decode_str(&prefix).decode_utf8_lossy() + "/dav";
        let (upload, xml) = match request.method {
            Method::PUT => (Some((request.clone(), body)), Bytes::new()),
            _ => (None, read_xml(body).await?),
        };
        let times = times::Times::in_request(&request, &xml);

        // The addresses in its answers must be the client's own.
        let own_path = format!("{prefix}{}", request.uri.path());
        request.uri = own_path.parse().map_err(|_| Failure::malformed("the path"))?;
        request.headers.remove(header::CONTENT_LENGTH);
        request.headers.remove("x-expected-entity-length");
        // With no depth it would leave out the folder itself, and with this header walk the whole library.
        request.headers.remove("x-litmus");
        if request.method == "PROPFIND" {
            request.headers.entry("depth").or_insert(http::HeaderValue::from_static("1"));
        }

        let depth = request.headers.get("depth").map(http::HeaderValue::as_bytes);
        if request.method == "PROPFIND" && depth.is_some_and(|depth| depth.eq_ignore_ascii_case(b"infinity"))
        {
            return Ok((StatusCode::FORBIDDEN, [(header::CONTENT_TYPE, "application/xml")], FINITE_DEPTH)
                .into_response());
        }
        // A folder is deleted whole, whatever depth is asked for (RFC 4918, 9.6.1).
        if request.method == Method::DELETE {
            request.headers.remove("depth");
        }

        let destination = Destination::of(&mut request, &root)?;
        let source = in_root(&own_path, &root).ok_or_else(|| Failure::malformed("the path"))?;
        if destination.as_ref().is_some_and(|to| is_within(&to.name, &source) || is_within(&source, &to.name))
        {
            return Ok((
                StatusCode::FORBIDDEN,
                "the source and the destination must not contain each other\n",
            )
                .into_response());
        }
        if source.is_empty() && request.method == Method::DELETE {
            return Ok(
                (StatusCode::FORBIDDEN, "the whole library cannot be deleted at once\n").into_response()
            );
        }

        let files = Files::new(
            self.titles.library.clone(),
            clearance,
            (source.clone(), destination),
            upload,
            times.modified,
        )
        .await?;
        let handler = DavHandler::builder()
            .strip_prefix(root)
            .filesystem(Box::new(files.clone()))
            .locksystem(self.locks.clone());
        let request = Request::from_parts(request, Body::from(xml));
        let mut response = handler.build_handler().handle(request).await.map(Body::new);

        // It knows only a file system's errors, and has no words for them.
        match files.take_failure() {
            Some(cause) if !response.status().is_success() => return Err(cause.into()),
            _ => times.finish(&files, &source, &own_path, &mut response).await?,
        }
        Ok(response)
    }
}

async fn read_xml(body: Body) -> Result<Bytes, Failure> {
    let xml = axum::body::to_bytes(body, MOST_XML_BYTES).await.ok();
    // An entity could stand for any number of tags.
    let is_plain = |xml: &Bytes| {
        xml.iter().filter(|&&byte| byte == b'<').count() <= MOST_TAGS && !declares_entities(xml)
    };
    xml.filter(is_plain)
        .ok_or_else(|| Failure::Invalid("the request's XML is too long, or declares entities".into()))
}

fn declares_entities(xml: &[u8]) -> bool {
    let letters: Vec<_> = xml.iter().copied().filter(|&byte| byte != 0).collect();
    letters.windows(8).any(|word| word == b"<!ENTITY")
}

fn in_root(path: &str, root: &str) -> Option<String> {
    let mut path = DavPath::new(path).ok()?;
    path.set_prefix(root).ok()?;
    files::name_of(&path).ok()
}

fn is_within(inner: &str, outer: &str) -> bool {
    outer.is_empty() || inner.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
