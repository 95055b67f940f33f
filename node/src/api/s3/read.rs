//! `GetObject` and `HeadObject`. Getting one is a viewing, as by any other route.

use std::ops::Range;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use matinee_model::TitleName;
use matinee_proto::{Failure, Record};
use parking_lot::Mutex;
use s3s::dto::{GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::asked::{Asked, METADATA, STORED};
use super::errors::error;
use super::keys::{name_of, validators_of};
use super::{Service, checksums};
use crate::api::http::content::{begin, file_in, locate};
use crate::api::http::select::{Selection, select};
use crate::api::viewers::viewer_named;
use crate::library::{Intent, Viewer};

/// A title, or a file of a folder title.
pub struct Object {
    pub title: Arc<Record>,
    /// Where it is in the title's stored bytes.
    pub stored: Range<u64>,
    pub content_type: String,
}

/// What of an object is to be sent, and with which headers.
struct Reading {
    title: Arc<Record>,
    stored: Range<u64>,
    content_range: Option<String>,
    headers: HeaderMap,
}

impl Service {
    /// A `viewer` reads a folder title's index on their own grant.
    pub(super) async fn find(&self, bucket: &str, key: &str, viewer: Option<Viewer>) -> S3Result<Object> {
        let look_up = async |name: TitleName| {
            let title = self.library.finder.title_along(&name, Intent::Describe).await?.title;
            let file = file_in(&title, &name);
            if title.folder.is_some() && file.is_none() {
                return Err(Failure::no_title(name.as_str()));
            }
            let (stored, content_type) = locate(&self.library, viewer, &title, file).await?;
            Ok(Object { content_type: content_type.into(), stored, title })
        };
        // Nothing has a key that no name can hold.
        let found = match name_of(bucket, key) {
            Ok(name) => look_up(name).await,
            Err(_) => Err(Failure::no_title(key)),
        };
        if matches!(found, Err(Failure::NoSuchTitle(_))) {
            self.tree_with(bucket).await?;
        }
        found.map_err(error)
    }

    pub(super) async fn get(
        &self,
        request: S3Request<GetObjectInput>,
    ) -> S3Result<S3Response<GetObjectOutput>> {
        let (input, viewer) = (&request.input, viewer_named(None, &request.headers, &request.extensions));
        let object = self.find(&input.bucket, &input.key, Some(viewer)).await?;
        let size = object.stored.end - object.stored.start;
        let Reading { title, stored, content_range, mut headers } =
            reading(&request, object, input.range, input.part_number)?;

        // s3s sets those that the address asks for in their place.
        let query = request.uri.query().unwrap_or_default();
        for name in query.split('&').filter_map(|pair| pair.split('=').next()?.strip_prefix("response-")) {
            if request.credentials.is_none() {
                return Err(s3_error!(
                    InvalidRequest,
                    "only a signed request can choose its response's headers"
                ));
            }
            headers.remove(name);
        }

        let (length, mut body) = (stored.end - stored.start, None);
        if length > 0 {
            let is_part = title.folder.is_some() || length < size;
            let playing = async { begin(self.library.respond(viewer, title, stored, is_part).await?).await };
            body = Some(StreamingBlob::wrap(shareable(playing.await.map_err(error)?.1)));
        }
        let output = GetObjectOutput {
            body,
            content_length: Some(length as i64),
            content_range,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(super) async fn head(
        &self,
        request: S3Request<HeadObjectInput>,
    ) -> S3Result<S3Response<HeadObjectOutput>> {
        let object = self.find(&request.input.bucket, &request.input.key, None).await?;
        let Reading { stored, content_range, headers, .. } =
            reading(&request, object, request.input.range, request.input.part_number)?;
        let output = HeadObjectOutput {
            content_length: Some((stored.end - stored.start) as i64),
            content_range,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }
}

fn reading<Input>(
    request: &S3Request<Input>,
    object: Object,
    range: Option<s3s::dto::Range>,
    part: Option<i32>,
) -> S3Result<Reading> {
    let (Object { title, stored, content_type }, asked) = (object, Asked::of(request));
    if title.is_private() && request.credentials.is_none() {
        return Err(s3_error!(AccessDenied, "the object is private"));
    }
    let (validators, size) = (validators_of(&title), stored.end - stored.start);
    match part {
        Some(_) if title.attributes.as_ref().is_some_and(|own| own.etag.contains('-')) => {
            return Err(s3_error!(NotImplemented, "an object's parts are not kept apart; ask for a range"));
        }
        Some(..=0 | 2..) => return Err(s3_error!(InvalidPart, "the object has one part")),
        _ => {}
    }

    let own =
        [("etag", validators.etag.clone()), ("last-modified", httpdate::fmt_http_date(validators.modified))];
    let mut headers = header_map(own.iter().map(|(name, value)| (*name, value.as_str())));
    match select(&request.headers, &validators, size, true) {
        Selection::PreconditionFailed => {
            return Err(s3_error!(PreconditionFailed, "the request's condition does not hold"));
        }
        Selection::NotModified => {
            let for_caches = ["cache-control", "expires"].into_iter();
            headers.extend(header_map(
                for_caches.filter_map(|name| Some((name, title.headers().get(name)?.as_str()))),
            ));
            let mut unchanged = S3Error::new(S3ErrorCode::NotModified);
            unchanged.set_headers(headers);
            return Err(unchanged);
        }
        _ => {}
    }

    let is_current =
        request.headers.get(header::IF_RANGE).is_none_or(|etag| etag == validators.etag.as_str());
    let range = range.filter(|_| is_current).map(|range| range.check(size)).transpose()?;
    // The last bytes of an empty object are all of it.
    let range = range.filter(|range| !range.is_empty());
    let wants_checksums = range.is_none() && asked.text("x-amz-checksum-mode") == Some("ENABLED");
    let is_sent = |name: &&str| {
        STORED.contains(name)
            || name.starts_with(METADATA)
            || (wants_checksums && name.starts_with(checksums::HEADER))
    };
    let kept = title
        .headers()
        .iter()
        .map(|(name, value)| (name.as_str(), value.as_str()))
        .filter(|(name, _)| is_sent(name));
    let checksum_type =
        checksums::type_in(title.headers()).filter(|_| wants_checksums).map(|own| (checksums::TYPE, own));
    headers.extend(header_map(
        kept.chain(checksum_type)
            .chain([("content-type", content_type.as_str()), ("accept-ranges", "bytes")]),
    ));

    let content_range =
        range.as_ref().map(|range| format!("bytes {}-{}/{size}", range.start, range.end.saturating_sub(1)));
    let stored = range.map_or(stored.clone(), |range| stored.start + range.start..stored.start + range.end);
    Ok(Reading { title, stored, content_range, headers })
}

pub fn header_map<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> HeaderMap {
    pairs
        .filter_map(|(name, value)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok())
        })
        .collect()
}

/// s3s wants a body that threads can share, though only one ever reads it.
pub fn shareable<Item>(
    stream: impl Stream<Item = Item> + Send + 'static,
) -> impl Stream<Item = Item> + Send + Sync {
    let stream = Mutex::new(stream.boxed());
    futures::stream::poll_fn(move |context| stream.lock().poll_next_unpin(context))
}
