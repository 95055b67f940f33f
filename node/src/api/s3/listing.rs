//! Listing a bucket's keys in the order of their bytes, a page at a time. A page costs the same however many follow it.

use std::ops::Bound;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use matinee_proto::Record;
use s3s::dto::*;
use s3s::{S3Request, S3Result, s3_error};

use super::keys::{last_modified, strong_etag};
use super::{Service, acl};
use crate::api::paths::encode_path;
use crate::library::Tree;

const MOST_KEYS: i32 = 1000;

/// What a listing asks for, in any of its forms.
pub struct Query {
    pub prefix: String,
    pub delimiter: Option<String>,
    pub most: i32,
    is_encoded: bool,
}

#[derive(Default)]
struct Page {
    objects: Vec<(String, Arc<Record>)>,
    prefixes: Vec<String>,
    /// Its last key or prefix, if more follow.
    goes_on_after: Option<String>,
}

impl Query {
    pub fn new(
        prefix: Option<String>,
        delimiter: Option<String>,
        most: Option<i32>,
        encoding: &Option<EncodingType>,
    ) -> S3Result<Self> {
        if most.is_some_and(|most| most < 0)
            || encoding.as_ref().is_some_and(|own| own.as_str() != EncodingType::URL)
        {
            return Err(s3_error!(
                InvalidArgument,
                "the most to list cannot be negative, and the only encoding is url"
            ));
        }
        Ok(Self {
            prefix: prefix.unwrap_or_default(),
            delimiter: delimiter.filter(|delimiter| !delimiter.is_empty()),
            most: most.unwrap_or(MOST_KEYS).min(MOST_KEYS),
            is_encoded: encoding.is_some(),
        })
    }

    pub fn encode(&self, text: &str) -> String {
        if self.is_encoded { encode_path(text) } else { text.into() }
    }

    pub fn common(&self, prefixes: &[String]) -> Option<Vec<CommonPrefix>> {
        Some(prefixes.iter().map(|prefix| CommonPrefix { prefix: Some(self.encode(prefix)) }).collect())
    }

    /// The common prefix that stands for `key`, if it has the delimiter after the prefix.
    pub fn rolled_up<'a>(&self, key: &'a str) -> Option<&'a str> {
        let delimiter = self.delimiter.as_ref()?;
        Some(&key[..self.prefix.len() + key[self.prefix.len()..].find(delimiter)? + delimiter.len()])
    }

    fn page(&self, tree: &Tree, bucket: &str, after: &str) -> Page {
        let (top, mut page) = (format!("{bucket}/"), Page::default());
        let (mut last, mut count) = (after.to_owned(), 0);
        let mut start = if after < self.prefix.as_str() {
            Bound::Included(format!("{top}{}", self.prefix))
        } else {
            Bound::Excluded(format!("{top}{after}"))
        };

        while let Some((name, title)) = next_entry(tree, start.as_ref().map(String::as_str), top.len())
            && let Some(key) = name.strip_prefix(&top).filter(|key| key.starts_with(&self.prefix))
        {
            // A marker and a folder title come up as their folders, and never by their own names.
            if title.name.as_str() == name && (title.folder.is_some() || title.name.is_folder_marker()) {
                start = Bound::Excluded(name);
                continue;
            }
            let common = self.rolled_up(key);
            let beyond = common.map(|common| format!("{top}{common}{}", char::MAX));
            start = Bound::Excluded(beyond.unwrap_or_default().max(name.clone()));

            let entry = common.unwrap_or(key);
            // The files of a folder title are not listed, so it shows only as a common prefix.
            if common.map_or(title.folder.is_some(), |common| common <= last.as_str()) {
                continue;
            }
            if count == self.most {
                page.goes_on_after = (count > 0).then_some(last);
                break;
            }
            match common {
                Some(common) => page.prefixes.push(common.into()),
                None => page.objects.push((key.into(), title)),
            }
            (last, count) = (entry.into(), count + 1);
        }
        page
    }

    fn objects(&self, page: &Page, has_owner: bool) -> Option<Vec<Object>> {
        let object = |(key, title): &(String, Arc<Record>)| Object {
            key: Some(self.encode(key)),
            size: Some(title.size.0 as i64),
            e_tag: strong_etag(title),
            last_modified: last_modified(title),
            storage_class: Some(ObjectStorageClass::from_static(ObjectStorageClass::STANDARD)),
            owner: acl::owner().filter(|_| has_owner),
            ..Object::default()
        };
        Some(page.objects.iter().map(object).collect())
    }
}

/// The next object, or an HLS or DASH title whose folder comes before that.
///
/// As a folder, `film` comes after `film-2` and `film.jpg`. So it may lie behind `start` and still be to come.
fn next_entry(tree: &Tree, start: Bound<&str>, bucket_bytes: usize) -> Option<(String, Arc<Record>)> {
    let (Bound::Included(from) | Bound::Excluded(from)) = start else { return None };
    let ends = from.match_indices(|letter| letter < '/').map(|(end, _)| end).chain([from.len()]);
    let folders = ends.filter(|&end| end > bucket_bytes).filter_map(|end| {
        let title = tree.title(&from[..end].parse().ok()?).filter(|title| title.folder.is_some())?;
        Some((format!("{}/", &from[..end]), title))
    });
    folders.chain(next_object(tree, start, bucket_bytes)).min_by(|one, other| one.0.cmp(&other.0))
}

/// The first title from `start` on, or the marker of a folder on the way to it, with its name as S3 has it.
///
/// A marker's key is its folder's name, and so comes before everything in the folder. Its own name need not.
fn next_object(tree: &Tree, start: Bound<&str>, bucket_bytes: usize) -> Option<(String, Arc<Record>)> {
    let title = tree.first_from(start)?;
    let name = title.name.as_str();
    let is_ahead = |folder: &&str| {
        folder.len() > bucket_bytes
            && std::ops::RangeBounds::<&str>::contains(&(start, Bound::Unbounded), folder)
    };
    let mut folders = name.match_indices('/').map(|(end, _)| &name[..=end]).filter(is_ahead);
    let marked = folders.find_map(|folder| Some((folder.to_owned(), tree.marker(folder)?)));
    marked.or_else(|| Some((name.into(), title.clone())))
}

impl Service {
    async fn page_for<Input>(
        &self,
        request: &S3Request<Input>,
        bucket: &str,
        query: &Query,
        after: &str,
    ) -> S3Result<Page> {
        Ok(query.page(&self.tree_for(request, bucket).await?, bucket, after))
    }

    pub(super) async fn list(&self, request: S3Request<ListObjectsInput>) -> S3Result<ListObjectsOutput> {
        let ListObjectsInput { bucket, prefix, delimiter, max_keys, marker, encoding_type, .. } =
            request.input.clone();
        let (query, marker) =
            (Query::new(prefix, delimiter, max_keys, &encoding_type)?, marker.unwrap_or_default());
        let page = self.page_for(&request, &bucket, &query, &marker).await?;

        Ok(ListObjectsOutput {
            name: Some(bucket),
            // In this version clients do not decode the prefix, which is their own. XML cannot hold every character.
            prefix: Some(if query.prefix.contains(|own: char| own < ' ' && !own.is_whitespace()) {
                query.encode(&query.prefix)
            } else {
                query.prefix.clone()
            }),
            delimiter: query.delimiter.as_ref().map(|own| query.encode(own)),
            marker: Some(query.encode(&marker)),
            max_keys: Some(query.most),
            is_truncated: Some(page.goes_on_after.is_some()),
            next_marker: page.goes_on_after.as_ref().map(|own| query.encode(own)),
            contents: query.objects(&page, true),
            common_prefixes: query.common(&page.prefixes),
            encoding_type,
            ..Default::default()
        })
    }

    pub(super) async fn list_2(
        &self,
        request: S3Request<ListObjectsV2Input>,
    ) -> S3Result<ListObjectsV2Output> {
        let ListObjectsV2Input {
            bucket,
            prefix,
            delimiter,
            max_keys,
            continuation_token,
            start_after,
            encoding_type,
            fetch_owner,
            ..
        } = request.input.clone();
        let query = Query::new(prefix, delimiter, max_keys, &encoding_type)?;
        let after = match continuation_token.as_deref() {
            None | Some("") => start_after.clone().unwrap_or_default(),
            Some(token) => URL_SAFE_NO_PAD
                .decode(token)
                .ok()
                .and_then(|bytes| String::from_utf8(bytes).ok())
                .ok_or_else(|| {
                    s3_error!(InvalidArgument, "the continuation token is not one that was given out")
                })?,
        };
        let page = self.page_for(&request, &bucket, &query, &after).await?;

        Ok(ListObjectsV2Output {
            name: Some(bucket),
            prefix: Some(query.encode(&query.prefix)),
            delimiter: query.delimiter.as_ref().map(|own| query.encode(own)),
            start_after: start_after.map(|own| query.encode(&own)),
            max_keys: Some(query.most),
            key_count: Some((page.objects.len() + page.prefixes.len()) as i32),
            is_truncated: Some(page.goes_on_after.is_some()),
            next_continuation_token: page.goes_on_after.as_ref().map(|own| URL_SAFE_NO_PAD.encode(own)),
            contents: query.objects(&page, fetch_owner == Some(true)),
            common_prefixes: query.common(&page.prefixes),
            continuation_token,
            encoding_type,
            ..Default::default()
        })
    }

    /// Each object has one version, `null`, as in any bucket that has never had versions. Tools empty a bucket by this.
    pub(super) async fn list_versions(
        &self,
        request: S3Request<ListObjectVersionsInput>,
    ) -> S3Result<ListObjectVersionsOutput> {
        let ListObjectVersionsInput {
            bucket, prefix, delimiter, max_keys, key_marker, encoding_type, ..
        } = request.input.clone();
        let (query, marker) =
            (Query::new(prefix, delimiter, max_keys, &encoding_type)?, key_marker.unwrap_or_default());
        let page = self.page_for(&request, &bucket, &query, &marker).await?;

        let version = |Object { key, size, e_tag, last_modified, owner, .. }| ObjectVersion {
            key,
            size,
            e_tag,
            last_modified,
            owner,
            version_id: Some("null".into()),
            is_latest: Some(true),
            ..Default::default()
        };
        Ok(ListObjectVersionsOutput {
            name: Some(bucket),
            prefix: Some(query.encode(&query.prefix)),
            delimiter: query.delimiter.as_ref().map(|own| query.encode(own)),
            key_marker: Some(query.encode(&marker)),
            max_keys: Some(query.most),
            is_truncated: Some(page.goes_on_after.is_some()),
            next_key_marker: page.goes_on_after.as_ref().map(|own| query.encode(own)),
            next_version_id_marker: page.goes_on_after.as_ref().map(|_| "null".into()),
            versions: query.objects(&page, true).map(|objects| objects.into_iter().map(version).collect()),
            common_prefixes: query.common(&page.prefixes),
            encoding_type,
            ..Default::default()
        })
    }
}
