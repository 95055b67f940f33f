//! Completing an upload. Its parts are read in order and stored as one title, which then owes nothing to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures::{StreamExt, TryStreamExt};
use matinee_model::TitleName;
use matinee_proto::{PRIVATE, Record, v1};
use s3s::dto::*;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, s3_error};

use super::{ACL, ALGORITHM};
use crate::api::http::select::condition_of;
use crate::api::paths::encode_path;
use crate::api::s3::Service;
use crate::api::s3::asked::Asked;
use crate::api::s3::checksums::{self, Checker, TYPE, with_checksums};
use crate::api::s3::errors::error;
use crate::api::s3::keys::{etag_of, name_of, validators_of};
use crate::api::s3::write::Incoming;
use crate::library::Multipart;
use crate::library::upload::{Digest, Extras};

const LEAST_PART_BYTES: u64 = 5 * 1024 * 1024;

impl Service {
    pub(in crate::api::s3) async fn complete(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let (asked, input) = (Asked::of(&request), request.input);
        // It runs to its end even if the client goes.
        let service = self.clone();
        let work = tokio::spawn(async move {
            let name = name_of(&input.bucket, &input.key)?;
            // A client that has lost the answer asks again, and perhaps before its first request has ended.
            let digest = match service.completed(&name, &input).await? {
                Some(digest) => digest,
                None => service.join_parts_or_explain(&name, &input, &asked).await?,
            };
            // What is left by a failure here is cleared away as abandoned.
            if let Ok(upload) = service.upload(&input.bucket, &input.key, &input.upload_id).await {
                service.library.discard_multipart(&upload).await.ok();
            }
            Ok(output(&input, digest))
        });
        work.await.map_err(S3Error::internal_error)?
    }

    /// The object's digest, if it has been made of this upload's parts, and of those that are listed.
    async fn completed(
        &self,
        name: &TitleName,
        input: &CompleteMultipartUploadInput,
    ) -> S3Result<Option<Digest>> {
        let listed = input.multipart_upload.iter().flat_map(|own| own.parts.iter().flatten());
        let etag = etag_of_parts(listed.map(|part| part.e_tag.as_ref().map_or("", ETag::value).to_owned()))?;
        let is_its = |title: &Arc<Record>| {
            title.attributes.as_ref().is_some_and(|own| own.origin == origin_of(input) && own.etag == etag)
        };
        let title = self.tree_with(&input.bucket).await?.title(name).filter(is_its);
        Ok(title.map(|title| Digest { etag, headers: title.headers().clone() }))
    }

    /// The parts go as soon as another request has completed or aborted the upload, and that is then the answer.
    async fn join_parts_or_explain(
        &self,
        name: &TitleName,
        input: &CompleteMultipartUploadInput,
        asked: &Asked,
    ) -> S3Result<Digest> {
        let cause = match self.join_parts(name, input, asked).await {
            Ok(digest) => return Ok(digest),
            Err(cause) => cause,
        };
        if let Some(digest) = self.completed(name, input).await? {
            return Ok(digest);
        }
        self.upload(&input.bucket, &input.key, &input.upload_id).await?;
        Err(cause)
    }

    async fn join_parts(
        &self,
        name: &TitleName,
        input: &CompleteMultipartUploadInput,
        asked: &Asked,
    ) -> S3Result<Digest> {
        let upload = self.upload(&input.bucket, &input.key, &input.upload_id).await?;
        self.prepare(asked, &input.bucket, &input.key, Extras::default()).await?;
        let parts = chosen_parts(&upload, input)?;
        let size = parts.iter().map(|part| part.size.0).sum();
        if input.mpu_object_size.is_some_and(|expected| expected != size as i64) {
            return Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size"));
        }

        if asked.text(TYPE).zip(upload.header(TYPE)).is_some_and(|(now, at_first)| now != at_first) {
            return Err(s3_error!(BadDigest, "the upload was begun with another type of checksum"));
        }

        let (digest, checker) = digest_of(&upload, &parts, asked)?;
        let mut extras = upload.description();
        extras.headers.remove(ALGORITHM);
        if extras.headers.remove(ACL).is_none() {
            let of_a_source = parts.iter().find_map(|part| part.headers().get(PRIVATE));
            extras.headers.extend(of_a_source.map(|own| (PRIVATE.into(), own.clone())));
        }
        let extras = Extras {
            condition: condition_of(&asked.headers, validators_of),
            digest: Arc::new(digest.into()),
            ..extras
        };
        let library = self.library.clone();
        let data = futures::stream::iter(parts)
            .flat_map(move |part| library.download(part.clone(), 0..part.size.0))
            .map_err(error);
        let incoming =
            Incoming { data, size: Some(size), checker, trailers: None, uploader: Default::default() };

        let header = v1::PutHeader { name: name.to_string(), origin: origin_of(input), ..Default::default() };
        self.store(asked, header, extras, incoming).await
    }
}

fn origin_of(input: &CompleteMultipartUploadInput) -> String {
    format!("upload {}", input.upload_id)
}

/// The MD5 of the parts' MD5s, and their count.
fn etag_of_parts(etags: impl Iterator<Item = String>) -> S3Result<String> {
    let (mut checker, mut count) = (Checker::new(), 0);
    for etag in etags {
        checker.update(&hex::decode(etag).unwrap_or_default());
        count += 1;
    }
    Ok(format!("{}-{count}", hex::encode(checker.finish()?.md5)))
}

/// The parts that the request lists, each as it expects it.
fn chosen_parts(upload: &Multipart, input: &CompleteMultipartUploadInput) -> S3Result<Vec<Arc<Record>>> {
    let listed =
        input.multipart_upload.as_ref().and_then(|own| own.parts.clone()).filter(|parts| !parts.is_empty());
    let listed = listed.ok_or_else(|| s3_error!(MalformedXML, "no part is listed"))?;
    if !listed.is_sorted_by(|one, other| one.part_number < other.part_number) {
        return Err(s3_error!(InvalidPartOrder, "list the parts in the order of their numbers"));
    }

    let stored: BTreeMap<_, _> = upload.parts().collect();
    let find = |part: CompletedPart| {
        let checksums = [
            part.checksum_crc32,
            part.checksum_crc32c,
            part.checksum_crc64nvme,
            part.checksum_sha1,
            part.checksum_sha256,
        ];
        let title = stored.get(&part.part_number.unwrap_or(0)).filter(|title| {
            part.e_tag.is_some_and(|etag| etag.value() == etag_of(title))
                && checksums::by_name(checksums)
                    .all(|(name, value)| title.headers().get(&name) == Some(&value))
        });
        let text =
            || format!("part {} is not here, or has another ETag or checksum", part.part_number.unwrap_or(0));
        title.cloned().ok_or_else(|| S3Error::with_message(S3ErrorCode::InvalidPart, text()))
    };
    let parts = listed.into_iter().map(find).collect::<S3Result<Vec<_>>>()?;
    if parts.iter().rev().skip(1).any(|part| part.size.0 < LEAST_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last must have 5 MiB or more"));
    }
    Ok(parts)
}

/// The ETag, and a composite checksum, are digests of the parts' digests. One of the full object is worked out as the
/// parts are read.
fn digest_of(upload: &Multipart, parts: &[Arc<Record>], asked: &Asked) -> S3Result<(Digest, Checker)> {
    let (algorithm, count) = (upload.header(ALGORITHM), parts.len());
    let mut digest =
        Digest { etag: etag_of_parts(parts.iter().map(|part| etag_of(part)))?, headers: BTreeMap::new() };
    if upload.header(TYPE) != Some(ChecksumType::COMPOSITE) {
        return Ok((digest, Checker::without_md5().working_out(algorithm).expecting_those_of(asked)));
    }

    let name = format!("{}{}", checksums::HEADER, algorithm.unwrap_or_default().to_ascii_lowercase());
    let mut composite = Checker::new().working_out(algorithm);
    parts
        .iter()
        .filter_map(|part| part.headers().get(&name))
        .for_each(|own| composite.update(&STANDARD.decode(own).unwrap_or_default()));
    let own = composite.finish()?.checksums.remove(&name).unwrap_or_default();
    for sent in checksums::ALGORITHMS
        .iter()
        .filter_map(|algorithm| asked.text(&format!("{}{algorithm}", checksums::HEADER)))
    {
        if sent != own && sent != format!("{own}-{count}") {
            return Err(s3_error!(BadDigest, "the parts do not match {}", name));
        }
    }
    digest.headers.insert(name, format!("{own}-{count}"));
    Ok((digest, Checker::without_md5()))
}

fn output(
    input: &CompleteMultipartUploadInput,
    Digest { etag, headers }: Digest,
) -> CompleteMultipartUploadOutput {
    let reply = CompleteMultipartUploadOutput {
        location: Some(encode_path(&format!("/{}/{}", input.bucket, input.key))),
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        e_tag: Some(ETag::Strong(etag)),
        checksum_type: checksums::type_in(&headers).map(ChecksumType::from_static),
        ..Default::default()
    };
    with_checksums!(&headers, reply)
}
