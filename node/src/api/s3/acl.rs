//! Canned ACLs. One that is private is kept to on every route, and a public one opens nothing that the cluster has closed.

use std::collections::BTreeMap;

use matinee_proto::{PRIVATE, Record};
use s3s::dto::{Grant, Grantee, Owner, Permission, PutObjectAclInput, Type};
use s3s::{S3Request, S3Result, s3_error};

use super::Service;
use super::asked::Asked;

const OWNER: &str = "matinee";
const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";

/// `None` for one that cannot be kept to. Every key has the same owner, and may read whatever that may.
pub fn is_private(canned: &str) -> Option<bool> {
    match canned {
        "private" | "authenticated-read" | "bucket-owner-read" | "bucket-owner-full-control" => Some(true),
        "public-read" => Some(false),
        _ => None,
    }
}

/// Notes in an object's `headers` whether it is private: as the request asks, or else as `usual` is, which is its
/// bucket or what it is a copy of.
pub fn apply(asked: &Asked, usual: Option<&Record>, headers: &mut BTreeMap<String, String>) {
    if asked.text("x-amz-acl").and_then(is_private).unwrap_or(usual.is_some_and(Record::is_private)) {
        headers.insert(PRIVATE.into(), "private".into());
    } else {
        headers.remove(PRIVATE);
    }
}

pub fn owner() -> Option<Owner> {
    Some(Owner { display_name: Some(OWNER.into()), id: Some(OWNER.into()) })
}

impl Service {
    pub(super) fn grants(&self, title: Option<&Record>) -> Option<Vec<Grant>> {
        let grant = |kind, id: Option<&str>, uri: Option<&str>, permission| {
            let (id, uri) = (id.map(String::from), uri.map(String::from));
            let grantee = Grantee {
                type_: Type::from_static(kind),
                display_name: id.clone(),
                id,
                uri,
                email_address: None,
            };
            Grant { grantee: Some(grantee), permission: Some(Permission::from_static(permission)) }
        };
        let is_public = !self.access.is_private && !title.is_some_and(Record::is_private);
        let everyones = is_public.then(|| grant(Type::GROUP, None, Some(EVERYONE), Permission::READ));
        Some(
            everyones
                .into_iter()
                .chain([grant(Type::CANONICAL_USER, Some(OWNER), None, Permission::FULL_CONTROL)])
                .collect(),
        )
    }

    pub(super) async fn set_acl(&self, request: &S3Request<PutObjectAclInput>) -> S3Result<()> {
        let (title, asked) =
            (self.find(&request.input.bucket, &request.input.key, None).await?.title, Asked::of(request));
        if title.folder.is_some() {
            return Err(s3_error!(
                NotImplemented,
                "the files of an HLS or DASH title have no ACLs of their own"
            ));
        }
        if asked.text("x-amz-acl").is_none() {
            return Err(s3_error!(NotImplemented, "only a canned ACL is taken"));
        }
        let mut headers = title.headers().clone();
        apply(&asked, None, &mut headers);
        self.amend(&title, title.content_type.clone(), headers).await
    }
}
