//! Each token has a pair of keys, with its own rights. Unsigned requests read what anyone may.

use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Request, S3Result, s3_error};

use super::Service;
use super::errors::error;
use crate::library::Clearance;

/// Whatever is in neither list needs a key that writes.
const FOR_ANYONE: [&str; 8] = [
    "GetObject",
    "HeadObject",
    "HeadBucket",
    "GetBucketLocation",
    "ListBuckets",
    "ListObjects",
    "ListObjectsV2",
    "ListObjectVersions",
];
const FOR_ANY_KEY: [&str; 6] = [
    "GetObjectAcl",
    "GetBucketAcl",
    "GetObjectTagging",
    "GetBucketVersioning",
    "ListParts",
    "ListMultipartUploads",
];

/// A signature has been checked before any operation begins.
pub fn clearance_of<Input>(request: &S3Request<Input>) -> Clearance {
    if request.credentials.is_some() { Clearance::Full } else { Clearance::Public }
}

#[tonic::async_trait]
impl S3Auth for Service {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        let found = self.access.tokens.of_access_key(access_key);
        found.map(|(keys, _)| keys.secret_key.into()).ok_or_else(|| {
            s3_error!(InvalidAccessKeyId, "it is not this cluster's; `matinee s3-keys` prints a token's keys")
        })
    }
}

#[tonic::async_trait]
impl S3Access for Service {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        self.stopping.check_running().map_err(error)?;
        let operation = context.s3_op().name();
        let key = context
            .credentials()
            .and_then(|credentials| self.access.tokens.of_access_key(&credentials.access_key));
        match key.map(|(_, may_write)| may_write) {
            Some(true) => Ok(()),
            Some(false) if FOR_ANYONE.contains(&operation) || FOR_ANY_KEY.contains(&operation) => Ok(()),
            Some(false) => Err(s3_error!(AccessDenied, "the key is read-only")),
            None if FOR_ANYONE.contains(&operation) && !self.access.is_private => Ok(()),
            None => Err(s3_error!(
                AccessDenied,
                "this needs a signature; `matinee s3-keys` prints a token's keys"
            )),
        }
    }
}
