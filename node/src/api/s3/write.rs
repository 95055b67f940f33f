//! Putting, copying and deleting objects.

use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, header};
use matinee_model::TitleName;
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Record, v1};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, TrailingHeaders, s3_error};

use super::asked::Asked;
use super::checksums::{self, Checker, with_checksums};
use super::errors::{error, of_body};
use super::keys::{etag_of, name_of, validators_of};
use super::read::{Object, header_map};
use super::{Service, acl};
use crate::api::http::select::{Selection, condition_of, select};
use crate::library::upload::{Digest, Extras};
use crate::library::{Condition, Tree};

const MOST_DELETED: usize = 1000;
const DELETED_AT_ONCE: usize = 64;

/// Bytes that are to be stored.
pub struct Incoming<Data> {
    pub data: Data,
    pub size: Option<u64>,
    pub checker: Checker,
    pub trailers: Option<TrailingHeaders>,
    pub uploader: Health,
}

/// The body of a request, with the checksums that it must match.
pub fn body_of<Input>(
    request: &S3Request<Input>,
    body: Option<StreamingBlob>,
) -> S3Result<Incoming<impl Stream<Item = S3Result<Bytes>> + use<Input>>> {
    let asked = Asked::of(request);
    let size = asked
        .text("x-amz-decoded-content-length")
        .filter(|_| request.trailing_headers.is_some())
        .or(asked.text("content-length"));
    if size.is_none() && !asked.headers.contains_key(header::TRANSFER_ENCODING) {
        return Err(s3_error!(MissingContentLength));
    }
    Ok(Incoming {
        data: futures::stream::iter(body).flatten().map_err(of_body),
        size: size.and_then(|size| size.parse().ok()),
        checker: Checker::of_request(&asked, true)?,
        trailers: request.trailing_headers.clone(),
        uploader: request.extensions.get().cloned().unwrap_or_default(),
    })
}

impl Service {
    /// Its ETag is the MD5 of its bytes, unless `extras` have a digest already.
    pub(super) async fn store(
        &self,
        asked: &Asked,
        header: v1::PutHeader,
        extras: Extras,
        incoming: Incoming<impl Stream<Item = S3Result<Bytes>> + Send + 'static>,
    ) -> S3Result<Digest> {
        let Incoming { data, size, checker, trailers, uploader } = incoming;
        let (digest, late, faults) = (extras.digest.clone(), extras.digest.clone(), asked.clone());
        let note = move |own: checksums::Digests| {
            let known = &mut *late.lock();
            if known.etag.is_empty() {
                known.etag = hex::encode(own.md5);
            }
            known.headers.extend(own.checksums);
            Ok(())
        };
        let data = checker
            .check(data, trailers, note)
            .map_err(move |fault| Failure::Invalid(faults.note_fault(fault).to_string()));

        let modified_unix_ns = UNIX_EPOCH.elapsed().ok().map(|span| span.as_nanos() as i64);
        let header = v1::PutHeader {
            size_bytes: size.unwrap_or(0),
            is_unsized: size.is_none(),
            modified_unix_ns,
            ..header
        };
        let (name, tree) = (header.name.clone(), self.library.tree_at_hand().await.map_err(error)?);
        let marker = name.split_inclusive('/').next().and_then(|bucket| tree.marker(bucket));
        match self.library.uploads.put(header, extras, data, uploader).await {
            Ok(_) => {
                if let Some(marker) = marker.filter(|marker| marker.is_private()) {
                    self.restore_if_in_use(&marker, &self.library.tree().await.map_err(error)?).await?;
                }
                Ok(digest.lock().clone())
            }
            Err(Failure::Unmet(_))
                if asked.headers.contains_key(header::IF_MATCH) && !self.has(&name).await? =>
            {
                Err(s3_error!(NoSuchKey))
            }
            Err(cause) => Err(asked.take_fault().unwrap_or_else(|| error(cause))),
        }
    }

    async fn has(&self, name: &str) -> S3Result<bool> {
        let tree = self.library.tree().await.map_err(error)?;
        Ok(name.parse().is_ok_and(|name| tree.title(&name).is_some()))
    }

    /// The name of a new object, and what it is stored with: `described`, its ACL and its conditions.
    pub(super) async fn prepare(
        &self,
        asked: &Asked,
        bucket: &str,
        key: &str,
        mut described: Extras,
    ) -> S3Result<(TitleName, Extras)> {
        let (mut tree, name) = (self.tree_at_hand_with(bucket).await?, name_of(bucket, key)?);
        if is_in_the_way(&tree, &name) {
            tree = self.tree_with(bucket).await?;
        }
        if is_in_the_way(&tree, &name) {
            return Err(s3_error!(
                InvalidArgument,
                "Matinee cannot hold this key: one name cannot be both an object and a folder of others"
            ));
        }
        acl::apply(asked, tree.marker(&format!("{bucket}/")).as_deref(), &mut described.headers);
        Ok((name, Extras { condition: condition_of(&asked.headers, validators_of), ..described }))
    }

    pub(super) async fn put(
        &self,
        mut request: S3Request<PutObjectInput>,
    ) -> S3Result<S3Response<PutObjectOutput>> {
        let (asked, body) = (Asked::of(&request), request.input.body.take());
        let (name, extras) =
            self.prepare(&asked, &request.input.bucket, &request.input.key, asked.description()?).await?;
        let incoming = body_of(&request, body)?;
        check_marker(&name, incoming.size)?;

        let Digest { etag, headers } = self
            .store(&asked, v1::PutHeader { name: name.to_string(), ..Default::default() }, extras, incoming)
            .await?;
        let output = PutObjectOutput { e_tag: Some(ETag::Strong(etag)), ..Default::default() };
        let checksum_type = checksums::type_in(&headers).map(|own| (checksums::TYPE, own));
        let headers = headers.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        Ok(S3Response::with_headers(output, header_map(headers.chain(checksum_type))))
    }

    /// The source of a copy, if its conditions hold.
    pub(super) async fn source(&self, source: &CopySource, asked: &Asked) -> S3Result<Object> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "there are no access points"));
        };
        if version_id.as_deref().is_some_and(|id| id != "null") {
            return Err(s3_error!(NotImplemented, "objects have no versions"));
        }
        let object = self.find(bucket, key, None).await?;

        let conditions = asked.headers.iter().filter_map(|(name, value)| {
            Some((name.as_str().strip_prefix("x-amz-copy-source-")?, value.to_str().ok()?))
        });
        let conditions: HeaderMap = header_map(conditions);
        match select(&conditions, &validators_of(&object.title), 0, true) {
            Selection::Whole => Ok(object),
            _ => Err(s3_error!(PreconditionFailed, "a condition on the source does not hold")),
        }
    }

    pub(super) fn bytes_of(
        &self,
        title: Arc<Record>,
        stored: std::ops::Range<u64>,
    ) -> Incoming<impl Stream<Item = S3Result<Bytes>> + use<>> {
        let size = Some(stored.end - stored.start);
        let data = self.library.download(title, stored).map_err(error);
        Incoming { data, size, checker: Checker::new(), trailers: None, uploader: Health::default() }
    }

    pub(super) async fn copy(&self, request: &S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
        let (input, asked) = (&request.input, Asked::of(request));
        let Object { title, stored, content_type } = self.source(&input.copy_source, &asked).await?;
        let described = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            Some(MetadataDirective::REPLACE) => asked.description()?,
            None | Some(MetadataDirective::COPY) => {
                let headers = title.headers().iter().filter(|(name, _)| !name.starts_with(checksums::HEADER));
                Extras {
                    content_type: Some(content_type),
                    headers: headers.map(|(name, value)| (name.clone(), value.clone())).collect(),
                    ..Extras::default()
                }
            }
            Some(_) => {
                return Err(s3_error!(InvalidArgument, "the metadata directive must be COPY or REPLACE"));
            }
        };
        let (name, mut extras) = self.prepare(&asked, &input.bucket, &input.key, described).await?;
        check_marker(&name, Some(stored.end - stored.start))?;
        if asked.text("x-amz-acl").is_none() && title.is_private() {
            acl::apply(&asked, Some(&title), &mut extras.headers);
        }

        let Digest { etag, headers } = if name == title.name && input.checksum_algorithm.is_none() {
            // This is how clients change an object's metadata, and it moves no bytes.
            if input.metadata_directive.as_ref().is_none_or(|own| own.as_str() == MetadataDirective::COPY) {
                return Err(s3_error!(
                    InvalidRequest,
                    "an object can be copied onto itself only to replace its metadata"
                ));
            }
            if extras.condition.is_some_and(|holds| !holds(Some(&title))) {
                return Err(s3_error!(PreconditionFailed));
            }
            extras.headers.extend(
                title.headers().clone().into_iter().filter(|(name, _)| name.starts_with(checksums::HEADER)),
            );
            self.amend(
                &title,
                extras.content_type.unwrap_or_else(|| title.content_type.clone()),
                extras.headers,
            )
            .await?;
            Digest { etag: etag_of(&title), headers: title.headers().clone() }
        } else {
            let rate_bps = (title.folder.is_none() && title.timeline.is_none()).then_some(title.rate.0);
            let algorithm =
                asked.text("x-amz-checksum-algorithm").or(checksums::algorithm_in(title.headers()));
            let mut incoming = self.bytes_of(title, stored);
            incoming.checker = incoming.checker.working_out(algorithm);
            let header = v1::PutHeader { name: name.to_string(), rate_bps, ..Default::default() };
            self.store(&asked, header, extras, incoming).await?
        };
        let result = CopyObjectResult {
            e_tag: Some(ETag::Strong(etag)),
            last_modified: Some(std::time::SystemTime::now().into()),
            checksum_type: checksums::type_in(&headers).map(ChecksumType::from_static),
            ..Default::default()
        };
        Ok(CopyObjectOutput {
            copy_object_result: Some(with_checksums!(&headers, result)),
            ..Default::default()
        })
    }

    pub(super) async fn delete(&self, request: S3Request<DeleteObjectInput>) -> S3Result<DeleteObjectOutput> {
        let DeleteObjectInput { bucket, key, if_match_size, if_match_last_modified_time, .. } = request.input;
        self.keep_bucket(&bucket).await?;
        let object = ObjectIdentifier {
            key,
            e_tag: None,
            size: if_match_size,
            last_modified_time: if_match_last_modified_time,
            version_id: None,
        };
        let by_headers = condition_of(&request.headers, validators_of);
        self.delete_one(&bucket, object, by_headers).await.map(|()| DeleteObjectOutput::default())
    }

    pub(super) async fn delete_many(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> S3Result<DeleteObjectsOutput> {
        let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
        if !(1..=MOST_DELETED).contains(&objects.len()) {
            return Err(s3_error!(MalformedXML, "a request deletes from 1 to 1,000 objects"));
        }
        self.keep_bucket(&bucket).await?;

        let bucket = &bucket;
        let delete = |object: ObjectIdentifier| async move {
            (Some(object.key.clone()), object.version_id.clone(), self.delete_one(bucket, object, None).await)
        };
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        for (key, version_id, outcome) in
            futures::stream::iter(objects).map(delete).buffered(DELETED_AT_ONCE).collect::<Vec<_>>().await
        {
            match outcome {
                Ok(()) if quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
                Err(cause) => errors.push(Error {
                    key,
                    version_id,
                    code: Some(cause.code().as_str().into()),
                    message: cause.message().map(String::from),
                }),
            }
        }
        Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
    }

    /// Deleting what is not there is no error, whatever the conditions. `by_headers` has those of HTTP, such as
    /// `If-Match`.
    async fn delete_one(
        &self,
        bucket: &str,
        object: ObjectIdentifier,
        by_headers: Option<Condition>,
    ) -> S3Result<()> {
        let ObjectIdentifier { key, version_id, e_tag, size, last_modified_time } = object;
        if version_id.is_some_and(|id| id != "null") {
            return Err(s3_error!(NotImplemented, "objects have no versions"));
        }
        let Some(name) = name_of(bucket, &key).ok().filter(|_| !key.is_empty()) else { return Ok(()) };

        match self
            .library
            .tree_at_hand()
            .await
            .map_err(error)?
            .title_along(&name)
            .filter(|title| title.folder.is_some())
        {
            // That is a folder, and no object.
            Some(title) if title.name == name => return Ok(()),
            Some(_) => {
                return Err(s3_error!(
                    NotImplemented,
                    "an HLS or DASH title is deleted whole, with `matinee rm`"
                ));
            }
            None => {}
        }

        let is_conditional =
            by_headers.is_some() || e_tag.is_some() || size.is_some() || last_modified_time.is_some();
        let holds = move |title: &Record| {
            by_headers.as_ref().is_none_or(|holds| holds(Some(title)))
                && e_tag.as_ref().is_none_or(|own| own.value() == "*" || own.value() == etag_of(title))
                && size.is_none_or(|size| size == title.size.0 as i64)
                && last_modified_time
                    .as_ref()
                    .is_none_or(|time| *time == validators_of(title).modified.into())
        };
        let condition = is_conditional
            .then(|| Box::new(move |present: Option<&Record>| present.is_none_or(&holds)) as Condition);
        match self.library.delete_if(&name, condition.as_ref()).await {
            Err(Failure::NoSuchTitle(_)) => Ok(()),
            outcome => outcome.map_err(error),
        }
    }
}

fn is_in_the_way(tree: &Tree, name: &TitleName) -> bool {
    tree.has_folder(&format!("{name}/"))
        || tree.title(name).is_some_and(|title| title.folder.is_some())
        || name.lineage().skip(1).any(|folder| tree.title(&folder).is_some())
}

pub fn check_marker(name: &TitleName, size: Option<u64>) -> S3Result<()> {
    if name.is_folder_marker() && size != Some(0) {
        return Err(s3_error!(
            InvalidArgument,
            "Matinee cannot hold this key: one that ends with a slash is a folder, and has no bytes"
        ));
    }
    Ok(())
}
