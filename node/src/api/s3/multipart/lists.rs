//! Listing the uploads that are under way, and the parts of one.

use s3s::S3Result;
use s3s::dto::*;

use crate::api::s3::checksums::{self, with_checksums};
use crate::api::s3::keys::{last_modified, strong_etag};
use crate::api::s3::listing::Query;
use crate::api::s3::{Service, acl};

fn initiator() -> Option<Initiator> {
    acl::owner().map(|Owner { display_name, id }| Initiator { display_name, id })
}

fn standard() -> Option<StorageClass> {
    Some(StorageClass::from_static(StorageClass::STANDARD))
}

impl Service {
    pub(in crate::api::s3) async fn parts(&self, input: ListPartsInput) -> S3Result<ListPartsOutput> {
        let upload = self.upload(&input.bucket, &input.key, &input.upload_id).await?;
        let (most, after) =
            (Query::new(None, None, input.max_parts, &None)?.most, input.part_number_marker.unwrap_or(0));

        let mut rest = upload.parts().filter(|&(number, _)| number > after);
        let part = |(number, title): (i32, std::sync::Arc<matinee_proto::Record>)| {
            let reply = Part {
                part_number: Some(number),
                size: Some(title.size.0 as i64),
                e_tag: strong_etag(&title),
                last_modified: last_modified(&title),
                ..Default::default()
            };
            with_checksums!(title.headers(), reply)
        };
        let parts: Vec<_> = rest.by_ref().take(most as usize).map(part).collect();

        Ok(ListPartsOutput {
            bucket: Some(input.bucket),
            key: Some(input.key),
            upload_id: Some(input.upload_id),
            part_number_marker: Some(after),
            next_part_number_marker: parts.last().map_or(Some(after), |part| part.part_number),
            max_parts: Some(most),
            is_truncated: Some(most > 0 && rest.next().is_some()),
            parts: Some(parts),
            initiator: initiator(),
            owner: acl::owner(),
            storage_class: standard(),
            checksum_algorithm: upload.header(super::ALGORITHM).map(|own| own.to_owned().into()),
            checksum_type: upload.header(checksums::TYPE).map(|own| own.to_owned().into()),
            ..Default::default()
        })
    }

    /// By their keys, and then in the order in which they began.
    pub(in crate::api::s3) async fn uploads(
        &self,
        input: ListMultipartUploadsInput,
    ) -> S3Result<ListMultipartUploadsOutput> {
        let ListMultipartUploadsInput {
            bucket,
            prefix,
            delimiter,
            max_uploads,
            key_marker,
            upload_id_marker,
            encoding_type,
            ..
        } = input;
        let (query, tree) =
            (Query::new(prefix, delimiter, max_uploads, &encoding_type)?, self.tree_with(&bucket).await?);
        let (key_marker, id_marker, top) =
            (key_marker.unwrap_or_default(), upload_id_marker.unwrap_or_default(), format!("{bucket}/"));

        // A common prefix has no id and no date.
        let entry = |upload: crate::library::Multipart| {
            let key = upload.target().strip_prefix(&top).filter(|key| key.starts_with(&query.prefix))?;
            Some(query.rolled_up(key).map_or_else(
                || (key.to_owned(), upload.id.clone(), last_modified(&upload.record)),
                |common| (common.into(), String::new(), None),
            ))
        };
        let is_later = |(key, id, _): &(String, String, _)| {
            *key > key_marker || (*key == key_marker && !id_marker.is_empty() && *id > id_marker)
        };
        let mut entries: Vec<_> = tree.multiparts().filter_map(entry).filter(is_later).collect();
        entries.sort_by(|one, other| (&one.0, &one.1).cmp(&(&other.0, &other.1)));
        entries.dedup();
        let is_truncated = query.most > 0 && entries.len() > query.most as usize;
        entries.truncate(query.most as usize);

        let last = entries.last().cloned();
        let (prefixes, uploads): (Vec<_>, Vec<_>) = entries.into_iter().partition(|(_, id, _)| id.is_empty());
        let upload = |(key, id, initiated): (String, String, _)| MultipartUpload {
            key: Some(query.encode(&key)),
            upload_id: Some(id),
            initiated,
            initiator: initiator(),
            owner: acl::owner(),
            storage_class: standard(),
            ..Default::default()
        };
        Ok(ListMultipartUploadsOutput {
            bucket: Some(bucket),
            prefix: Some(query.encode(&query.prefix)),
            delimiter: query.delimiter.as_ref().map(|own| query.encode(own)),
            key_marker: Some(query.encode(&key_marker)),
            upload_id_marker: Some(id_marker),
            next_key_marker: last.as_ref().map(|(key, ..)| query.encode(key)),
            next_upload_id_marker: last.map(|(_, id, _)| id),
            max_uploads: Some(query.most),
            is_truncated: Some(is_truncated),
            uploads: Some(uploads.into_iter().map(upload).collect()),
            common_prefixes: query.common(&prefixes.into_iter().map(|(key, ..)| key).collect::<Vec<_>>()),
            encoding_type,
            ..Default::default()
        })
    }
}
