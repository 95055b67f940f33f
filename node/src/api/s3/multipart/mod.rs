//! Multipart uploads: beginning one, adding parts at any node, and giving it up.

mod complete;
mod lists;

use matinee_model::playback::DEFAULT_RATE;
use matinee_proto::v1;
use s3s::dto::*;
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::Service;
use super::asked::Asked;
use super::errors::error;
use super::keys::name_of;
use super::read::{Object, header_map};
use super::write::{body_of, check_marker};
use crate::library::Multipart;
use crate::library::upload::{Digest, Extras};

const MOST_PARTS: i32 = 10_000;

/// Among an upload's headers: the checksum that it was begun with, and whether that is of the parts or of the whole.
const ALGORITHM: &str = "x-amz-checksum-algorithm";
const TYPE: &str = "x-amz-checksum-type";

impl Service {
    pub(super) async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> S3Result<CreateMultipartUploadOutput> {
        let asked = Asked::of(&request);
        let CreateMultipartUploadInput { bucket, key, checksum_algorithm, checksum_type, .. } = request.input;
        let (name, mut extras) = self.prepare(&asked, &bucket, &key, asked.description()?).await?;
        check_marker(&name, None)?;

        let usual = |algorithm: &ChecksumAlgorithm| {
            ChecksumType::from_static(if algorithm.as_str() == ChecksumAlgorithm::CRC64NVME {
                ChecksumType::FULL_OBJECT
            } else {
                ChecksumType::COMPOSITE
            })
        };
        let checksum_type =
            checksum_algorithm.as_ref().map(|algorithm| checksum_type.unwrap_or_else(|| usual(algorithm)));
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

        let mut incoming = self.bytes_of(title, stored);
        incoming.checker = incoming.checker.working_out(upload.header(ALGORITHM));
        let Digest { etag, headers } =
            self.store(&asked, part_header(&upload, input.part_number)?, Extras::default(), incoming).await?;
        let [checksum_crc32, checksum_crc32c, checksum_crc64nvme, checksum_sha1, checksum_sha256] =
            super::checksums::in_order(&headers);
        let (e_tag, last_modified) = (Some(ETag::Strong(etag)), Some(std::time::SystemTime::now().into()));
        let result = CopyPartResult {
            e_tag,
            last_modified,
            checksum_crc32,
            checksum_crc32c,
            checksum_crc64nvme,
            checksum_sha1,
            checksum_sha256,
        };
        Ok(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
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
