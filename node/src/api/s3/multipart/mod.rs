//! Multipart uploads: beginning one, adding parts at any node, and giving it up.

mod complete;
mod lists;

use matinee_model::playback::DEFAULT_RATE;
use matinee_proto::{PRIVATE, v1};
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::Service;
use super::asked::Asked;
use super::checksums::{TYPE, with_checksums};
use super::errors::error;
use super::keys::name_of;
use super::read::{Object, header_map};
use super::write::{body_of, check_marker};
use crate::library::Multipart;
use crate::library::upload::{Digest, Extras};

const MOST_PARTS: i32 = 10_000;

/// Among an upload's headers: the checksum and the ACL that it was begun with, if any.
const ALGORITHM: &str = "x-amz-checksum-algorithm";
const ACL: &str = "x-amz-acl";

impl Service {
    pub(super) async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> S3Result<CreateMultipartUploadOutput> {
        let asked = Asked::of(&request);
        let CreateMultipartUploadInput { bucket, key, checksum_algorithm, checksum_type, .. } = request.input;
        let (name, mut extras) = self.prepare(&asked, &bucket, &key, asked.description()?).await?;
        check_marker(&name, None)?;

        let checksum_type =
            checksum_algorithm.as_ref().map(|algorithm| type_for(algorithm, checksum_type)).transpose()?;
        extras.headers.extend(asked.text(ACL).map(|own| (ACL.into(), own.into())));
        extras.headers.extend(checksum_algorithm.as_ref().map(|own| (ALGORITHM.into(), own.as_str().into())));
        extras.headers.extend(checksum_type.as_ref().map(|own| (TYPE.into(), own.as_str().into())));

        let id = self.library.begin_multipart(&name, extras, self.abandon_after).await.map_err(error)?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(id),
            checksum_algorithm,
            checksum_type,
            ..Default::default()
        })
    }

    async fn upload(&self, bucket: &str, key: &str, id: &str) -> S3Result<Multipart> {
        let (tree, name) = (self.tree_with(bucket).await?, name_of(bucket, key).ok());
        let upload =
            tree.multipart(id).filter(|upload| name.is_some_and(|name| upload.target() == name.as_str()));
        upload.ok_or_else(|| s3_error!(NoSuchUpload, "it has been completed, aborted or abandoned"))
    }

    pub(super) async fn add_part(
        &self,
        mut request: S3Request<UploadPartInput>,
    ) -> S3Result<S3Response<UploadPartOutput>> {
        let body = request.input.body.take();
        let UploadPartInput { bucket, key, upload_id, part_number, .. } = &request.input;
        let upload = self.upload(bucket, key, upload_id).await?;

        let mut incoming = body_of(&request, body)?;
        incoming.checker = incoming.checker.working_out(upload.header(ALGORITHM));
        let Digest { etag, headers } = self
            .store(&Asked::of(&request), part_header(&upload, *part_number)?, Extras::default(), incoming)
            .await?;
        // It may have been aborted meanwhile. The part is then cleared away as abandoned.
        self.upload(bucket, key, upload_id).await?;
        let output = UploadPartOutput { e_tag: Some(ETag::Strong(etag)), ..Default::default() };
        Ok(S3Response::with_headers(
            output,
            header_map(headers.iter().map(|(name, value)| (name.as_str(), value.as_str()))),
        ))
    }

    pub(super) async fn copy_part(
        &self,
        request: S3Request<UploadPartCopyInput>,
    ) -> S3Result<UploadPartCopyOutput> {
        let (input, asked) = (&request.input, Asked::of(&request));
        let upload = self.upload(&input.bucket, &input.key, &input.upload_id).await?;
        let Object { title, mut stored, .. } = self.source(&input.copy_source, &asked).await?;
        match input.copy_source_range.as_deref().map(Range::parse) {
            None => {}
            Some(Ok(Range::Int { first, last: Some(last) })) if last < stored.end - stored.start => {
                stored = stored.start + first..stored.start + last + 1
            }
            Some(Ok(Range::Int { last: Some(_), .. })) => {
                return Err(s3_error!(InvalidRange, "the range goes past the source's end"));
            }
            Some(_) => {
                return Err(s3_error!(InvalidArgument, "write the source's range as bytes=FIRST-LAST"));
            }
        }

        // Clients copy a large object by parts, and the copy must be as private as it would be in one step.
        let mut extras = Extras::default();
        extras.headers.extend(title.headers().get(PRIVATE).map(|own| (PRIVATE.into(), own.clone())));
        let mut incoming = self.bytes_of(title, stored);
        incoming.checker = incoming.checker.working_out(upload.header(ALGORITHM));
        let Digest { etag, headers } =
            self.store(&asked, part_header(&upload, input.part_number)?, extras, incoming).await?;
        let (e_tag, last_modified) = (Some(ETag::Strong(etag)), Some(std::time::SystemTime::now().into()));
        let result = CopyPartResult { e_tag, last_modified, ..Default::default() };
        Ok(UploadPartCopyOutput {
            copy_part_result: Some(with_checksums!(&headers, result)),
            ..Default::default()
        })
    }

    pub(super) async fn abort(
        &self,
        input: AbortMultipartUploadInput,
    ) -> S3Result<AbortMultipartUploadOutput> {
        let upload = self.upload(&input.bucket, &input.key, &input.upload_id).await?;
        self.library.discard_multipart(&upload).await.map_err(error)?;
        Ok(AbortMultipartUploadOutput::default())
    }
}

/// The `asked` one, if the algorithm can have it, or else its usual one.
fn type_for(algorithm: &ChecksumAlgorithm, asked: Option<ChecksumType>) -> S3Result<ChecksumType> {
    let possible: &[&str] = match algorithm.as_str().to_ascii_uppercase().as_str() {
        ChecksumAlgorithm::CRC64NVME => &[ChecksumType::FULL_OBJECT],
        ChecksumAlgorithm::SHA1 | ChecksumAlgorithm::SHA256 => &[ChecksumType::COMPOSITE],
        _ => &[ChecksumType::COMPOSITE, ChecksumType::FULL_OBJECT],
    };
    Some(asked.unwrap_or(ChecksumType::from_static(possible[0])))
        .filter(|own| possible.contains(&own.as_str()))
        .ok_or_else(|| {
            s3_error!(
                InvalidRequest,
                "a checksum by {} can only be {}",
                algorithm.as_str(),
                possible.join(" or ")
            )
        })
}

fn part_header(upload: &Multipart, number: i32) -> S3Result<v1::PutHeader> {
    if !(1..=MOST_PARTS).contains(&number) {
        return Err(s3_error!(InvalidArgument, "a part's number must be from 1 to 10,000"));
    }
    Ok(v1::PutHeader {
        name: upload.name_of_part(number),
        rate_bps: Some(DEFAULT_RATE.0),
        ..Default::default()
    })
}
