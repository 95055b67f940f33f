//! `PUT` and `DELETE` of a title.

use std::sync::Arc;

use axum::extract::{Query, Request, State};
use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use http::request::Parts;
use http::{StatusCode, header};
use matinee_model::Rate;
use matinee_proto::{Failure, v1};

use super::{HttpError, encode_path, path_in};
use crate::{Node, upload};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    rate: Option<String>,
    copies: Option<u32>,
    node: Option<String>,
    layout: Option<String>,
}

pub async fn put(State(node): State<Arc<Node>>, request: Request) -> Result<Response, HttpError> {
    let (request, body) = request.into_parts();
    node.config.tokens.check(&request.headers)?;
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

    let status = if node.title_named(&name).await.is_ok() { StatusCode::OK } else { StatusCode::CREATED };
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
    let v1::PutResponse { title, warnings } = upload::put(&node, upload, data).await?;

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

pub async fn delete(State(node): State<Arc<Node>>, request: Parts) -> Result<StatusCode, HttpError> {
    node.config.tokens.check(&request.headers)?;
    node.leader.delete(&path_in(request.uri.path(), 1)?).await?;
    Ok(StatusCode::NO_CONTENT)
}
