//! Buckets. One exists while it has a title, or the marker that creating it leaves.

use std::sync::Arc;

use matinee_proto::{Failure, Record};
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::asked::Asked;
use super::errors::error;
use super::keys::{last_modified, name_of};
use super::{Service, acl};
use crate::library::upload::Extras;
use crate::library::{Entry, Tree};

/// The one in which creating a bucket twice is no error.
const FIRST_REGION: &str = "us-east-1";

impl Service {
    /// The library as it is now, which has the bucket.
    pub(super) async fn tree_with(&self, bucket: &str) -> S3Result<Tree> {
        let tree = self.library.tree().await.map_err(error)?;
        tree.has_folder(&format!("{bucket}/"))
            .then_some(tree)
            .ok_or_else(|| s3_error!(NoSuchBucket, "there is no bucket named {:?}", bucket))
    }

    /// The same, as the sender of `request` may see it.
    pub(super) async fn tree_for<Input>(&self, request: &S3Request<Input>, bucket: &str) -> S3Result<Tree> {
        let (tree, is_signed) = (self.tree_with(bucket).await?, request.credentials.is_some());
        if !is_signed && tree.marker(&format!("{bucket}/")).is_some_and(|marker| marker.is_private()) {
            return Err(s3_error!(AccessDenied, "the bucket is private"));
        }
        Ok(tree.seen_with(super::auth::clearance_of(request)))
    }

    /// The library with the bucket, but it may lack the changes that are on their way here.
    pub(super) async fn tree_at_hand_with(&self, bucket: &str) -> S3Result<Tree> {
        let at_hand = self.library.tree_at_hand().await.map_err(error)?;
        if at_hand.has_folder(&format!("{bucket}/")) { Ok(at_hand) } else { self.tree_with(bucket).await }
    }

    /// The bucket's marker, which is made if a folder has been serving as a bucket without one.
    pub(super) async fn keep_bucket(&self, bucket: &str) -> S3Result<Option<Arc<Record>>> {
        let folder = format!("{bucket}/");
        if let Some(marker) = self.tree_at_hand_with(bucket).await?.marker(&folder) {
            return Ok(Some(marker));
        }
        self.make_marker(bucket, Extras::default()).await?;
        Ok(self.tree_with(bucket).await?.marker(&folder))
    }

    /// An object that is committed just as its bucket is deleted keeps that in being, and it must stay as private as it
    /// was. Both requests look afterwards, so whichever is the later brings back the `marker`. Says whether it has.
    pub(super) async fn restore_if_in_use(&self, marker: &Record, tree: &Tree) -> S3Result<bool> {
        let bucket = marker.name.folders().next().unwrap_or_default();
        let folder = format!("{bucket}/");
        if tree.marker(&folder).is_some() || !tree.has_folder(&folder) {
            return Ok(false);
        }
        self.make_marker(bucket, Extras { headers: marker.headers().clone(), ..Extras::default() })
            .await
            .map(|_| true)
    }

    /// Says whether it is new.
    async fn make_marker(&self, bucket: &str, extras: Extras) -> S3Result<bool> {
        let extras = Extras { condition: Some(Box::new(|present| present.is_none())), ..extras };
        match self.library.keep_folder(bucket, extras).await {
            Err(Failure::Unmet(_)) => Ok(false),
            made => made.map(|()| true).map_err(error),
        }
    }

    pub(super) async fn make_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> S3Result<CreateBucketOutput> {
        let (bucket, tree) = (&request.input.bucket, self.library.tree().await.map_err(error)?);
        if bucket.parse().is_ok_and(|name| tree.title(&name).is_some()) {
            return Err(s3_error!(BucketAlreadyExists, "a title has that name"));
        }
        let exists = tree.has_folder(&format!("{bucket}/"));
        if !exists && !s3s::path::check_bucket_name(bucket) {
            return Err(s3_error!(
                InvalidBucketName,
                "use 3 to 63 lower-case letters, digits, dots and hyphens"
            ));
        }

        let (asked, mut extras) = (Asked::of(&request), Extras::default());
        acl::apply(&asked, None, &mut extras.headers);
        // Saying that all is well would leave open a bucket that was asked to be private, or the other way round.
        let is_private = tree.marker(&format!("{bucket}/")).is_some_and(|marker| marker.is_private());
        let is_as_asked =
            asked.text("x-amz-acl").and_then(acl::is_private).is_none_or(|own| own == is_private);
        let may_exist =
            is_as_asked && request.region.as_ref().is_some_and(|region| region.as_str() == FIRST_REGION);
        if (exists || !self.make_marker(bucket, extras).await?) && !may_exist {
            return Err(s3_error!(BucketAlreadyOwnedByYou));
        }
        Ok(CreateBucketOutput { location: Some(format!("/{}", crate::api::paths::encode_path(bucket))) })
    }

    /// Its unfinished uploads go with it.
    pub(super) async fn remove_bucket(&self, bucket: &str) -> S3Result<()> {
        let (tree, marker) = (self.tree_with(bucket).await?, name_of(bucket, "")?);
        let folder = format!("{bucket}/");
        let titles = [tree.first_in(&folder), tree.first_from(std::ops::Bound::Excluded(marker.as_str()))];
        if titles
            .iter()
            .flatten()
            .any(|title| title.name != marker && title.name.as_str().starts_with(&folder))
        {
            return Err(s3_error!(BucketNotEmpty, "delete its objects first"));
        }
        for upload in tree.multiparts().filter(|upload| upload.target().starts_with(&folder)) {
            self.library.discard_multipart(&upload).await.map_err(error)?;
        }
        let old = tree.title(&marker).ok_or_else(|| s3_error!(NoSuchBucket))?;
        self.library.delete(&marker, "").await.map_err(|cause| match cause {
            Failure::NoSuchTitle(_) => s3_error!(NoSuchBucket),
            cause => error(cause),
        })?;
        match self.restore_if_in_use(&old, &self.library.tree().await.map_err(error)?).await? {
            true => Err(s3_error!(BucketNotEmpty, "an object has come meanwhile")),
            false => Ok(()),
        }
    }

    pub(super) async fn buckets(&self, request: S3Request<ListBucketsInput>) -> S3Result<ListBucketsOutput> {
        let tree = self.library.tree().await.map_err(error)?.seen_with(super::auth::clearance_of(&request));
        let ListBucketsInput { prefix, continuation_token, max_buckets, .. } = request.input;
        let most =
            usize::try_from(max_buckets.unwrap_or(10_000)).ok().filter(|most| (1..=10_000).contains(most));
        let most = most.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be from 1 to 10,000"))?;

        let folders = tree.children("").into_iter().filter_map(|entry| match entry {
            Entry::Folder(folder) => Some(folder.trim_end_matches('/').to_owned()),
            Entry::Title(_) => None,
        });
        let is_wanted = |name: &String| {
            !name.starts_with('.')
                && name.starts_with(prefix.as_deref().unwrap_or_default())
                && Some(name) > continuation_token.as_ref()
        };
        let mut names: Vec<_> = folders.filter(is_wanted).collect();
        names.sort();

        let bucket = |name: &String| {
            let folder = format!("{name}/");
            let oldest = tree.marker(&folder).or_else(|| tree.first_in(&folder));
            Bucket {
                name: Some(name.clone()),
                creation_date: oldest.and_then(|title| last_modified(&title)),
                bucket_region: None,
            }
        };
        Ok(ListBucketsOutput {
            buckets: Some(names.iter().take(most).map(bucket).collect()),
            continuation_token: (names.len() > most).then(|| names[most - 1].clone()),
            owner: acl::owner(),
            prefix,
        })
    }
}
