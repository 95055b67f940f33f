//! `PUT` and `DELETE` of a title.

use std::sync::Arc;

use axum::extract::{Query, Request, State};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::stream::once;
use futures::{StreamExt, TryStreamExt};
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use matinee_model::{Rate, TitleName};
use matinee_proto::{Failure, v1};

use super::select::{Validators, allows_change};
use super::{HttpError, Titles};
use crate::api::paths::{encode_path, path_in};
use crate::cluster::no_leader;
use crate::library::{Intent, Library};

const UNMET: (StatusCode, &str) =
    (StatusCode::PRECONDITION_FAILED, "the request's condition does not hold; nothing was changed\n");

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    rate: Option<String>,
    copies: Option<u32>,
    node: Option<String>,
    layout: Option<String>,
}

pub async fn put(State(titles): State<Arc<Titles>>, request: Request) -> Result<Response, HttpError> {
    let uploader = request.extensions().get().cloned().unwrap_or_default();
    let (request, body) = request.into_parts();
    titles.access.check_writer(&request.headers)?;
    let library = &titles.library;
    let name = path_in(request.uri.path(), 1)?;
    let Query(options) =
        Query::<Options>::try_from_uri(&request.uri).map_err(|cause| Failure::Invalid(cause.body_text()))?;
    let rate = options
        .rate
        .map(|rate| rate.parse::<Rate>())
        .transpose()
        .map_err(|cause| Failure::Invalid(cause.to_string()))?;

    // RFC 9110, 14.5: a part must not be stored as if it were the whole.
    if request.headers.contains_key(header::CONTENT_RANGE) {
        return Err(Failure::Invalid("a title is put whole, with no Content-Range".into()).into());
    }
    let Some(size_bytes) =
        request.headers.get(header::CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok())
    else {
        return Ok((
            StatusCode::LENGTH_REQUIRED,
            "an upload needs a Content-Length, so that room can be set aside\n",
        )
            .into_response());
    };

    if !conditions_hold(library, &name, &request.headers).await? {
        return Ok(UNMET.into_response());
    }
    let status = if library.finder.title_named(&name, Intent::Describe).await.is_ok() {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    let upload = v1::PutHeader {
        name: name.to_string(),
        size_bytes,
        rate_bps: rate.map(|rate| rate.0),
        copies: options.copies,
        node: options.node.unwrap_or_default(),
        layout: options.layout.unwrap_or_default(),
        ..Default::default()
    };
    let data =
        body.into_data_stream().map_err(|cause| Failure::Invalid(format!("the upload broke off: {cause}")));
    // Another upload of the name may have ended while this one's body came.
    let asked = (library.clone(), name.clone(), request.headers.clone());
    let last_check = async move {
        let holds = conditions_hold(&asked.0, &asked.1, &asked.2).await?;
        holds.then(Bytes::new).ok_or_else(|| Failure::Conflict(UNMET.1.into()))
    };
    let v1::PutResponse { title, warnings } =
        match library.uploads.put(upload, data.chain(once(last_check)), uploader).await {
            Err(Failure::Conflict(cause)) if cause == UNMET.1 => return Ok(UNMET.into_response()),
            stored => stored?,
        };

    let title = title.unwrap_or_default();
    let headers = [
        (header::ETAG, format!("\"{}\"", title.version)),
        (header::LOCATION, format!("/v/{}", encode_path(name.as_str()))),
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
    let library = &titles.library;
    let name = path_in(request.uri.path(), 1)?;
    if !conditions_hold(library, &name, &request.headers).await? {
        return Ok(UNMET.into_response());
    }
    library.delete(&name).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn conditions_hold(library: &Library, name: &TitleName, headers: &HeaderMap) -> Result<bool, Failure> {
    let conditions = [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE];
    if !conditions.iter().any(|condition| headers.contains_key(condition)) {
        return Ok(true);
    }
    match library.finder.title_named(name, Intent::Describe).await {
        // A node that is cut off cannot tell, and could make no change anyway.
        _ if library.finder.can_answer_alone() => Err(no_leader()),
        Err(Failure::NoSuchTitle(_)) => Ok(allows_change(headers, None)),
        present => Ok(allows_change(headers, Some(&Validators::of(&present?.title)))),
    }
}
