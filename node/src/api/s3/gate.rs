//! What is refused before s3s sees it: what that would let through or buffer without end, and what is not built.

use axum::extract::Request;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use http::request::Parts;
use http::{HeaderMap, Method, header};
use s3s::dto::StreamingBlob;
use s3s::{S3Result, s3_error};

use super::asked::{Asked, STORED};
use super::checksums::{ALGORITHMS, Checker};
use super::{acl, chunks, errors};

/// Amazon's limit.
const LONGEST_PRESIGNED_S: u64 = 7 * 86_400;

/// How the headers begin that ask for what is not built.
const NOT_BUILT: [&str; 10] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-grant-",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
    "x-amz-mfa",
    "x-amz-security-token",
    "x-amz-expected-bucket-owner",
    "x-amz-source-expected-bucket-owner",
];

/// s3s passes over a parameter that it does not know, and so would take an operation that is newer than itself for a
/// plain put, delete or get. So a change may have only these, and headers that a presigner has put in the query.
const OF_CHANGES: [(Method, &[&str]); 3] = [
    (Method::PUT, &["acl", "partNumber", "uploadId"]),
    (Method::POST, &["delete", "uploads", "uploadId"]),
    (Method::DELETE, &["uploadId"]),
];
/// A read may have any but these, since players and caches add their own.
const READS_NOT_BUILT: [&str; 5] =
    ["abac", "annotation", "default-storage-class", "metadataConfiguration", "session"];

pub fn admit(request: Request) -> S3Result<(http::Request<s3s::Body>, Asked)> {
    let (mut request, body) = request.into_parts();
    let query: Vec<(String, String)> =
        form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes()).into_owned().collect();
    let parameter = |name: &str| query.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str());

    check_signing(&request, parameter)?;
    let asked = Asked::new(&request, &query)?;
    check_built(&request, &asked)?;
    query.iter().try_for_each(|(name, _)| check_parameter(&request.method, name))?;
    let is_part = parameter("uploadId").is_some();
    if request.method == Method::PUT && is_part != parameter("partNumber").is_some() {
        return Err(s3_error!(InvalidArgument, "a part needs both uploadId and partNumber"));
    }
    if !is_part && asked.text("x-amz-copy-source-range").is_some() {
        return Err(s3_error!(InvalidArgument, "only a part can be copied from a range"));
    }
    if parameter("versionId").is_some_and(|id| id != "null") {
        return Err(s3_error!(NotImplemented, "objects have no versions"));
    }

    let data = body.into_data_stream().map_err(|_| s3_error!(IncompleteBody));
    let is_object = request.method == Method::PUT
        && parameter("acl").is_none()
        && request.uri.path().trim_matches('/').contains('/');
    let body = match text(&request.headers, "x-amz-content-sha256") {
        Some(kind) if kind.starts_with("STREAMING-") => {
            let size =
                text(&request.headers, "x-amz-decoded-content-length").and_then(|size| size.parse().ok());
            body_of(chunks::bounded(data, size.unwrap_or(0)), &asked)
        }
        // An object's checksums are compared as it is stored. Those of a completed upload are not of the request's body.
        _ if !is_object && request.method != Method::GET => {
            let checker = Checker::of_request(&asked, !is_part)?;
            body_of(checker.check(checked_xml(data), None, |_| Ok(())), &asked)
        }
        _ => body_of(data, &asked),
    };

    request.extensions.insert(asked.clone());
    let has_body = request.headers.contains_key(header::TRANSFER_ENCODING)
        || text(&request.headers, "content-length")
            .map_or(request.version >= http::Version::HTTP_2 && is_object, |length| length != "0");
    Ok((http::Request::from_parts(request, if has_body { body } else { s3s::Body::empty() }), asked))
}

fn body_of(data: impl Stream<Item = S3Result<Bytes>> + Send + 'static, asked: &Asked) -> s3s::Body {
    let asked = asked.clone();
    StreamingBlob::wrap(super::read::shareable(data.map_err(move |fault| asked.note_fault(fault)))).into()
}

/// Fails on the XML that s3s drops in silence: a new bucket's tags, and CDATA, which would make one key of another.
fn checked_xml(data: impl Stream<Item = S3Result<Bytes>>) -> impl Stream<Item = S3Result<Bytes>> {
    const CDATA: &[u8] = b"<![CDATA[";
    let mut seen = Vec::new();
    data.map(move |bytes| {
        let bytes = bytes?;
        seen.drain(..seen.len().saturating_sub(CDATA.len()));
        seen.extend_from_slice(&bytes);
        let has = |start: &[u8]| seen.windows(start.len()).any(|text| text == start);
        match (has(CDATA), has(b"<Tags>")) {
            (true, _) => Err(s3_error!(MalformedXML, "CDATA is not taken; escape the text")),
            (_, true) => Err(s3_error!(NotImplemented, "buckets have no tags")),
            _ => Ok(bytes),
        }
    })
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Only version 4 is taken, for a week at most, and it must cover every header that has a meaning.
fn check_signing<'a>(request: &'a Parts, parameter: impl Fn(&str) -> Option<&'a str>) -> S3Result<()> {
    let authorization = text(&request.headers, "authorization");
    if parameter("Signature").or(parameter("AWSAccessKeyId")).is_some()
        || authorization.is_some_and(|own| own.starts_with("AWS "))
    {
        return Err(s3_error!(
            InvalidRequest,
            "signatures of version 2 are not taken. Please use AWS4-HMAC-SHA256, as with Config(signature_version='s3v4') in boto3"
        ));
    }

    let signed = if parameter("X-Amz-Signature").is_some() {
        if parameter("X-Amz-Expires")
            .and_then(|span| span.parse::<u64>().ok())
            .is_none_or(|span| span > LONGEST_PRESIGNED_S)
        {
            let text =
                format!("X-Amz-Expires must be a number of seconds, and {LONGEST_PRESIGNED_S} at most");
            return Err(errors::custom(
                "AuthorizationQueryParametersError",
                http::StatusCode::BAD_REQUEST,
                text,
            ));
        }
        parameter("X-Amz-SignedHeaders")
    } else if let Some(authorization) = authorization {
        authorization.split([',', ' ']).find_map(|part| part.strip_prefix("SignedHeaders="))
    } else {
        return Ok(());
    };

    // The body's hash is part of what is signed in any case.
    let names = request
        .headers
        .keys()
        .map(|name| name.as_str())
        .filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256");
    match names.chain(["host"]).find(|name| !signed.unwrap_or_default().split(';').any(|own| own == *name)) {
        Some(name) if signed.is_some() => Err(s3_error!(AccessDenied, "the header {} is not signed", name)),
        Some(_) => Err(s3_error!(AuthorizationHeaderMalformed, "it does not say which headers are signed")),
        None => Ok(()),
    }
}

fn check_parameter(method: &Method, name: &str) -> S3Result<()> {
    let lower = name.to_ascii_lowercase();
    let is_header =
        ["x-amz-", "content-"].iter().any(|start| lower.starts_with(start)) || STORED.contains(&&*lower);
    let is_built = match OF_CHANGES.iter().find(|(own, _)| own == method) {
        Some((_, known)) => is_header || known.contains(&name) || matches!(name, "x-id" | "versionId"),
        None => !READS_NOT_BUILT.contains(&name),
    };
    is_built.then_some(()).ok_or_else(|| {
        s3_error!(NotImplemented, "Matinee does not do what the parameter {:?} asks for", name)
    })
}

fn check_built(request: &Parts, asked: &Asked) -> S3Result<()> {
    let is_form = text(&request.headers, "content-type")
        .is_some_and(|own| own.to_ascii_lowercase().contains("multipart/form-data"));
    if is_form && request.method == Method::POST {
        return Err(s3_error!(NotImplemented, "an upload by a form is not taken; use a presigned PUT"));
    }

    for (name, value) in &asked.headers {
        let (name, value) = (name.as_str(), value.to_str().unwrap_or("?"));
        let is_known_checksum = |own: &str| ALGORITHMS.iter().any(|known| known.eq_ignore_ascii_case(own));
        let is_built = match name {
            "x-amz-storage-class" => value == "STANDARD",
            "x-amz-tagging" => value.is_empty(),
            "x-amz-bucket-object-lock-enabled" => value.eq_ignore_ascii_case("false"),
            // That one would switch ACLs off.
            "x-amz-object-ownership" => value != "BucketOwnerEnforced",
            "x-amz-acl" => acl::is_private(value).is_some(),
            "x-amz-copy-source" => request.headers.contains_key(name),
            "x-amz-checksum-mode" | "x-amz-checksum-type" => true,
            "x-amz-checksum-algorithm" | "x-amz-sdk-checksum-algorithm" => is_known_checksum(value),
            "x-amz-trailer" => {
                value.to_ascii_lowercase().strip_prefix("x-amz-checksum-").is_some_and(is_known_checksum)
            }
            _ => {
                name.strip_prefix("x-amz-checksum-").is_none_or(is_known_checksum)
                    && !NOT_BUILT.iter().any(|start| name.starts_with(start))
            }
        };
        if !is_built {
            return Err(s3_error!(NotImplemented, "Matinee does not do what the header {} asks for", name));
        }
    }
    Ok(())
}
