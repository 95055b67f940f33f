//! Answers that take long, as a copy or a completion across a thin line does.
//!
//! A client that hears nothing gives up and asks again. So the response begins without its outcome, and is kept alive
//! with blanks. A failure then comes in its body, as at Amazon.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::{Method, header};
use tokio::time::timeout;

/// How long a client is left with no sign.
pub const QUIET: Duration = Duration::from_secs(10);

const DECLARATION: &[u8] = br#"<?xml version="1.0" encoding="UTF-8"?>"#;

/// These are the operations whose clients look for an error in the body of a success.
pub fn may_be_slow(request: &Request) -> bool {
    match *request.method() {
        Method::PUT => request.headers().contains_key("x-amz-copy-source"),
        Method::POST => request
            .uri()
            .query()
            .is_some_and(|query| query.split('&').any(|pair| pair.starts_with("uploadId="))),
        _ => false,
    }
}

pub async fn keep_alive(
    quiet: Duration,
    answer: impl Future<Output = Response> + Send + 'static,
) -> Response {
    let mut answer = Box::pin(answer);
    if let Ok(response) = timeout(quiet, &mut answer).await {
        return response;
    }
    let body = async_stream::stream! {
        yield Ok::<_, Infallible>(Bytes::from_static(DECLARATION));
        let response = loop {
            match timeout(quiet, &mut answer).await {
                Ok(response) => break response,
                Err(_) => yield Ok(Bytes::from_static(b" ")),
            }
        };
        let xml = axum::body::to_bytes(response.into_body(), usize::MAX).await.unwrap_or_default();
        yield Ok(xml.slice(if xml.starts_with(DECLARATION) { DECLARATION.len() } else { 0 }..));
    };
    ([(header::CONTENT_TYPE, "application/xml")], Body::from_stream(body)).into_response()
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;

    use super::*;

    #[tokio::test]
    async fn a_late_failure_comes_after_blanks_as_the_one_document_of_the_body() {
        let (fail, told) = tokio::sync::oneshot::channel();
        let answer = async {
            told.await.unwrap();
            super::super::refusal(s3s::s3_error!(BadDigest))
        };
        let response = keep_alive(Duration::from_millis(1), answer).await;
        assert_eq!(response.status(), 200);

        let mut body = response.into_body().into_data_stream().map(Result::unwrap);
        assert_eq!([body.next().await.unwrap(), body.next().await.unwrap()], [DECLARATION, b" "]);
        fail.send(()).unwrap();
        assert!(body.collect::<Vec<_>>().await.concat().starts_with(b"<Error><Code>BadDigest"));
    }
}
