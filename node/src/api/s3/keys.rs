//! Between buckets and keys on one side, and titles' names on the other. No key is ever changed into another.

use std::time::SystemTime;

use matinee_model::TitleName;
use matinee_proto::Record;
use s3s::dto::{ETag, Timestamp};
use s3s::validation::NameValidation;
use s3s::{S3Result, s3_error};

use crate::api::http::select::Validators;

/// Any folder at the top can be reached as a bucket. Only a new one must keep to Amazon's rules.
pub struct AnyFolder;

impl NameValidation for AnyFolder {
    fn validate_bucket_name(&self, name: &str) -> bool {
        !name.starts_with('.') && name.parse::<TitleName>().is_ok_and(|own| own.as_str() == name)
    }
}

/// A key that ends with a slash is a folder's marker, and an empty one the bucket's.
pub fn name_of(bucket: &str, key: &str) -> S3Result<TitleName> {
    let is_marker = key.is_empty() || key.ends_with('/');
    let text = format!("{bucket}/{key}{}", if is_marker { TitleName::FOLDER_MARKER } else { "" });
    let name: TitleName = text.parse().map_err(|cause| match cause {
        matinee_model::NameError::TooLong(_) => {
            s3_error!(KeyTooLongError, "a bucket and a key may have 1,023 bytes together")
        }
        cause => s3_error!(InvalidArgument, "Matinee cannot hold this key: {}", cause),
    })?;

    if name.as_str() != text {
        return Err(s3_error!(
            InvalidArgument,
            "Matinee cannot hold this key: it must be in Unicode's composed form, NFC"
        ));
    }
    if name.is_folder_marker() != is_marker
        || name.folders().any(|folder| folder.ends_with(TitleName::FOLDER_MARKER))
    {
        return Err(s3_error!(
            InvalidArgument,
            "Matinee cannot hold this key: {} is a name of its own",
            TitleName::FOLDER_MARKER
        ));
    }
    Ok(name)
}

/// A title that came another way has one that no client takes for an MD5.
pub fn etag_of(title: &Record) -> String {
    let given = title.attributes.as_ref().map(|own| own.etag.clone()).filter(|etag| !etag.is_empty());
    given.unwrap_or_else(|| format!("{}-0", title.version))
}

pub fn strong_etag(title: &Record) -> Option<ETag> {
    Some(ETag::Strong(etag_of(title)))
}

pub fn validators_of(title: &Record) -> Validators {
    let mut validators = Validators::of(title);
    validators.etag = format!("\"{}\"", etag_of(title));
    validators.modified = validators.modified.min(SystemTime::now());
    validators
}

/// `aws s3 sync` sends a file again if it is any newer than this, so it has the fraction of its second where that is known.
pub fn last_modified(title: &Record) -> Option<Timestamp> {
    let exact = title.modified_unix_ns().filter(|unix_ns| unix_ns / 1_000_000_000 == title.created_unix_s);
    let fraction = std::time::Duration::from_nanos(exact.unwrap_or(0).rem_euclid(1_000_000_000) as u64);
    Some((Validators::of(title).modified + fraction).min(SystemTime::now()).into())
}
