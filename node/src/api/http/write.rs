//! `PUT` and `DELETE` of a title.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Query, Request, State};
use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use http::request::Parts;
use http::{StatusCode, header};
use matinee_model::{Rate, TitleName};
use matinee_proto::{Failure, v1};

use super::select::{Validators, condition_of};
use super::{HttpError, Titles};
use crate::api::paths::{encode_path, path_in};
use crate::api::proxy::Front;
use crate::library::upload::Extras;
use crate::library::{Intent, Library};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    rate: Option<String>,
    copies: Option<u32>,
    node: Option<String>,
    layout: Option<String>,
}

pub async fn put(State(titles): State<Arc<Titles>>, request: Request) -> Result<Response, HttpError> {
    // ffmpeg hangs up once it has sent the last byte, which drops the request.
    tokio::spawn(put_to_the_end(titles, request))
        .await
        .map_err(|cause| Failure::Internal(cause.to_string()))?
}

/// The refusal of a body that is not the title's own bytes.
pub fn refuse_body(request: &Parts) -> Option<Response> {
    let mut encodings = request.headers.get_all(header::CONTENT_ENCODING).iter();
    if encodings.any(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"identity")) {
        let text = "a title is put as it is, with no Content-Encoding\n";
        return Some(
            (StatusCode::UNSUPPORTED_MEDIA_TYPE, [(header::ACCEPT_ENCODING, "identity")], text)
                .into_response(),
        );
    }
    // Such a request has no body at all, which is more likely a slip than an empty title.
    let is_framed = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING]
        .iter()
        .any(|name| request.headers.contains_key(name));
    if !is_framed && request.version < http::Version::HTTP_2 {
        return Some(
            (StatusCode::LENGTH_REQUIRED, "an upload needs a Content-Length, or must be chunked\n")
                .into_response(),
        );
    }
    // RFC 9110, 14.5: a part must not be stored as if it were the whole.
    let is_part = request.headers.contains_key(header::CONTENT_RANGE);
    is_part.then(|| {
        HttpError(Failure::Invalid("a title is put whole, with no Content-Range".into())).into_response()
    })
}

/// Stores the request's body under `name`, on its conditions.
pub async fn store(
    library: &Library,
    name: &TitleName,
    upload: v1::PutHeader,
    request: &Parts,
    body: Body,
) -> Result<v1::PutResponse, Failure> {
    let size =
        request.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
    let upload = v1::PutHeader {
        name: name.to_string(),
        size_bytes: size.unwrap_or(0),
        is_unsized: size.is_none(),
        ..upload
    };
    let extras = Extras { condition: condition_of(&request.headers, Validators::of), ..Extras::default() };
    let data =
        body.into_data_stream().map_err(|cause| Failure::Invalid(format!("the upload broke off: {cause}")));
    library.uploads.put(upload, extras, data, request.extensions.get().cloned().unwrap_or_default()).await
}

async fn put_to_the_end(titles: Arc<Titles>, request: Request) -> Result<Response, HttpError> {
    let (request, body) = request.into_parts();
    titles.access.check_writer(&request.headers)?;
    let (library, name) = (&titles.library, path_in(request.uri.path(), 1)?);
    let Query(options) =
        Query::<Options>::try_from_uri(&request.uri).map_err(|cause| Failure::Invalid(cause.body_text()))?;
    let rate = options
        .rate
        .map(|rate| rate.parse::<Rate>())
        .transpose()
        .map_err(|cause| Failure::Invalid(cause.to_string()))?;
    if let Some(refusal) = refuse_body(&request) {
        return Ok(refusal);
    }

    let is_new = library.finder.title_named(&name, Intent::Describe).await.is_err();
    let upload = v1::PutHeader {
        rate_bps: rate.map(|rate| rate.0),
        copies: options.copies,
        node: options.node.unwrap_or_default(),
        layout: options.layout.unwrap_or_default(),
        ..Default::default()
    };
    let v1::PutResponse { title, warnings } = store(library, &name, upload, &request, body).await?;

    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    let title = title.unwrap_or_default();
    let headers = [
        (header::ETAG, format!("\"{}\"", title.version)),
        (header::LOCATION, format!("{}/v/{}", Front::of(&request).prefix, encode_path(name.as_str()))),
        (header::CONTENT_TYPE, "application/json".into()),
    ];
    let summary = serde_json::json!({
        "name": title.name,
        "size_bytes": title.size_bytes,
        "rate_bps": title.rate_bps,
        "duration_s": title.duration_s,
        "warnings": warnings,
    });
    Ok((status, headers, format!("{summary}\n")).into_response())
}

pub async fn delete(State(titles): State<Arc<Titles>>, request: Parts) -> Result<Response, HttpError> {
    titles.access.check_writer(&request.headers)?;
    let condition = condition_of(&request.headers, Validators::of);
    titles.library.delete_if(&path_in(request.uri.path(), 1)?, condition.as_ref()).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
