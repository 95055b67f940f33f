//! Comparing every checksum that a client sends, in a header or in a trailer, before its data is committed.

use std::collections::BTreeMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use futures::Stream;
use s3s::checksum::ChecksumHasher;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::ChecksumType;
use s3s::{S3Result, TrailingHeaders, s3_error};

use super::asked::Asked;

/// The name of each one's header is this and the algorithm.
pub const HEADER: &str = "x-amz-checksum-";
/// Whether an object's checksum is of all its bytes, or of its parts' checksums.
pub const TYPE: &str = "x-amz-checksum-type";
pub const ALGORITHMS: [&str; 5] = ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"];

pub struct Checker {
    md5: Option<Md5>,
    expected_md5: Option<[u8; 16]>,
    hasher: ChecksumHasher,
    /// By their headers' names. One that is to come in a trailer is empty until then.
    expected: BTreeMap<String, String>,
}

pub struct Digests {
    pub md5: [u8; 16],
    /// In Base64, by their headers' names.
    pub checksums: BTreeMap<String, String>,
}

impl Checker {
    /// It compares nothing yet.
    pub fn new() -> Self {
        Self {
            md5: Some(Md5::new()),
            expected_md5: None,
            hasher: ChecksumHasher::default(),
            expected: BTreeMap::new(),
        }
    }

    /// For data whose ETag is known already, since MD5 is the slowest thing in a put. Its `md5` is zeros.
    pub fn without_md5() -> Self {
        Self { md5: None, ..Self::new() }
    }

    /// It compares the request's `Content-MD5`, and also its other checksums if they `are_the_bodys`.
    pub fn of_request(asked: &Asked, are_the_bodys: bool) -> S3Result<Self> {
        let read =
            |text: &http::HeaderValue| STANDARD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        let md5 = asked
            .headers
            .get("content-md5")
            .map(|text| read(text).ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 is no MD5")));
        let checker = Self { expected_md5: md5.transpose()?, ..Self::new() };
        Ok(if are_the_bodys { checker.expecting_those_of(asked) } else { checker })
    }

    pub fn expecting_those_of(mut self, asked: &Asked) -> Self {
        for algorithm in ALGORITHMS {
            let name = format!("{HEADER}{algorithm}");
            let in_trailer =
                asked.text("x-amz-trailer").filter(|own| own.eq_ignore_ascii_case(&name)).map(|_| "");
            if let Some(value) =
                asked.headers.get(&name).map(|value| value.to_str().unwrap_or("?")).or(in_trailer)
            {
                self.expected.insert(name, value.into());
                self = self.working_out(Some(algorithm));
            }
        }
        self
    }

    pub fn working_out(mut self, algorithm: Option<&str>) -> Self {
        match algorithm.map(str::to_ascii_lowercase).as_deref() {
            Some("crc32") => self.hasher.crc32 = Some(Checksum::new()),
            Some("crc32c") => self.hasher.crc32c = Some(Checksum::new()),
            Some("crc64nvme") => self.hasher.crc64nvme = Some(Checksum::new()),
            Some("sha1") => self.hasher.sha1 = Some(Checksum::new()),
            Some("sha256") => self.hasher.sha256 = Some(Checksum::new()),
            _ => {}
        }
        self
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.iter_mut().for_each(|md5| md5.update(bytes));
        self.hasher.update(bytes);
    }

    /// `data`, which ends in an error unless it matches. Otherwise `then` is given its digests, just before it ends.
    pub fn check(
        mut self,
        data: impl Stream<Item = S3Result<Bytes>> + Send,
        trailers: Option<TrailingHeaders>,
        then: impl FnOnce(Digests) -> S3Result<()> + Send,
    ) -> impl Stream<Item = S3Result<Bytes>> + Send {
        async_stream::try_stream! {
            for await bytes in data {
                let bytes = bytes?;
                self.update(&bytes);
                yield bytes;
            }
            // One that was not announced has not been worked out, and so does not match.
            for (name, value) in &trailers.and_then(|trailers| trailers.take()).unwrap_or_default() {
                self.expected.insert(name.to_string(), value.to_str().unwrap_or_default().into());
            }
            then(self.finish()?)?;
        }
    }

    pub fn finish(self) -> S3Result<Digests> {
        let (md5, all) = (self.md5.map(Md5::finalize).unwrap_or_default(), self.hasher.finalize());
        let values = [
            all.checksum_crc32,
            all.checksum_crc32c,
            all.checksum_crc64nvme,
            all.checksum_sha1,
            all.checksum_sha256,
        ];
        let checksums: BTreeMap<_, _> = by_name(values).collect();

        if self.expected_md5.is_some_and(|expected| expected != md5) {
            return Err(s3_error!(BadDigest, "the data does not match its Content-MD5; nothing was stored"));
        }
        match self.expected.iter().find(|&(name, value)| checksums.get(name) != Some(value)) {
            Some((name, _)) => {
                Err(s3_error!(BadDigest, "the data does not match its {}; nothing was stored", name))
            }
            None => Ok(Digests { md5, checksums }),
        }
    }
}

/// `values` are in the order of [`ALGORITHMS`].
pub fn by_name(values: [Option<String>; 5]) -> impl Iterator<Item = (String, String)> {
    ALGORITHMS
        .iter()
        .zip(values)
        .filter_map(|(algorithm, value)| Some((format!("{HEADER}{algorithm}"), value?)))
}

/// `reply`, with the checksums that are among `headers`. s3s has the same five fields in each of its types, and no trait for them.
macro_rules! with_checksums {
    ($headers:expr, $reply:expr) => {{
        let mut reply = $reply;
        [
            reply.checksum_crc32,
            reply.checksum_crc32c,
            reply.checksum_crc64nvme,
            reply.checksum_sha1,
            reply.checksum_sha256,
        ] = $crate::api::s3::checksums::in_order($headers);
        reply
    }};
}
pub(super) use with_checksums;

/// The checksums among `headers`, in the order of [`ALGORITHMS`].
pub fn in_order(headers: &BTreeMap<String, String>) -> [Option<String>; 5] {
    ALGORITHMS.map(|algorithm| headers.get(&format!("{HEADER}{algorithm}")).cloned())
}

/// The algorithm of an object's checksum, if it has one.
pub fn algorithm_in(headers: &BTreeMap<String, String>) -> Option<&'static str> {
    ALGORITHMS.into_iter().find(|algorithm| headers.contains_key(&format!("{HEADER}{algorithm}")))
}

/// A composite one ends with the count of its parts.
pub fn type_in(headers: &BTreeMap<String, String>) -> Option<&'static str> {
    let checksum = in_order(headers).into_iter().flatten().next()?;
    Some(if checksum.contains('-') { ChecksumType::COMPOSITE } else { ChecksumType::FULL_OBJECT })
}
