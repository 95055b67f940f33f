//! What a request asks for in its headers, and what has gone wrong with its body.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use parking_lot::Mutex;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use crate::library::upload::Extras;

/// Those that are stored with an object, beside its content type and its user's metadata.
pub const STORED: [&str; 5] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "expires"];
pub const METADATA: &str = "x-amz-meta-";

/// Amazon's limits. Every node has every title's headers in memory.
const MOST_METADATA_BYTES: usize = 2048;
const MOST_HEADER_BYTES: usize = 8192;

/// Each request has one among its extensions.
#[derive(Clone, Default)]
pub struct Asked {
    /// With those that a presigned address has in its query.
    pub headers: HeaderMap,
    fault: Arc<Mutex<Option<S3Error>>>,
}

impl Asked {
    pub fn new(request: &Parts, query: &[(String, String)]) -> S3Result<Self> {
        let mut headers = request.headers.clone();
        for (name, value) in query.iter().filter(|(name, _)| name.to_ascii_lowercase().starts_with("x-amz-"))
        {
            // The SDK for JavaScript presigns with the checksum of an empty body, whatever is to be sent.
            if name == "x-amz-checksum-crc32" && value == "AAAAAA==" {
                continue;
            }
            let pair = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let (name, value) =
                pair.ok_or_else(|| s3_error!(InvalidArgument, "a parameter cannot stand for a header"))?;
            headers.insert(name, value);
        }
        Ok(Self { headers, fault: Arc::default() })
    }

    pub fn of<Input>(request: &S3Request<Input>) -> Self {
        request.extensions.get().cloned().unwrap_or_default()
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        std::str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }

    /// The first is the cause, and any later ones follow from it. Returns something to pass on in its place.
    pub fn note_fault(&self, fault: S3Error) -> std::io::Error {
        self.fault.lock().get_or_insert(fault);
        std::io::ErrorKind::InvalidData.into()
    }

    pub fn take_fault(&self) -> Option<S3Error> {
        self.fault.lock().take()
    }

    /// The content type and the headers that an object is to have.
    pub fn description(&self) -> S3Result<Extras> {
        let mut headers = BTreeMap::new();
        for name in self
            .headers
            .keys()
            .map(HeaderName::as_str)
            .filter(|name| STORED.contains(name) || name.starts_with(METADATA))
        {
            let values = self.headers.get_all(name).iter().map(|value| std::str::from_utf8(value.as_bytes()));
            let values = values
                .collect::<Result<Vec<_>, _>>()
                .map_err(|_| s3_error!(InvalidArgument, "the header {} is not UTF-8", name))?;
            headers.insert(name.to_owned(), values.join(","));
        }

        // That one is the request's own, and has been undone.
        if let Some(encodings) = headers.get_mut("content-encoding").filter(|own| own.contains("aws-chunked"))
        {
            *encodings = encodings
                .split(',')
                .map(str::trim)
                .filter(|&own| own != "aws-chunked")
                .collect::<Vec<_>>()
                .join(", ");
        }
        headers.retain(|name, value| !value.is_empty() || name.starts_with(METADATA));

        let content_type = self.text("content-type").filter(|own| !own.is_empty()).map(String::from);
        let metadata_bytes: usize = headers
            .iter()
            .filter_map(|(name, value)| Some(name.strip_prefix(METADATA)?.len() + value.len()))
            .sum();
        let bytes = headers.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
            + content_type.as_ref().map_or(0, String::len);
        if metadata_bytes > MOST_METADATA_BYTES || bytes > MOST_HEADER_BYTES {
            return Err(s3_error!(
                MetadataTooLarge,
                "an object may have 2 KiB of metadata, and 8 KiB of headers in all"
            ));
        }
        Ok(Extras { content_type, headers, ..Extras::default() })
    }
}
