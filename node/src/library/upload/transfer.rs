//! An upload of known size on its way to its holders, from its first byte to its commit.

use bytes::Bytes;
use futures::Stream;
use futures::future::try_join_all;
use matinee_media::Examiner;
use matinee_model::playback::check_rate;
use matinee_model::{Rate, TitleName, Version};
use matinee_proto::peer::Health;
use matinee_proto::{Failure, Wire, check_copies, check_layout, expected_version, internal, v1};
use tokio::time::Instant;

use super::describe::describe;
use super::placing::open_sinks;
use super::sink::Sink;
use super::{Extras, IDLE_PATIENCE, RESUMABLE_PATIENCE, Uploads, next_part};
use crate::clock::unix_s;
use crate::cluster::LeaderClient;
use crate::library::change::{check_origin, conditionally};
use crate::library::folder::Index;

/// The most that is passed on at once, so that a node holds little of any upload.
const CHUNK_BYTES: usize = 1024 * 1024;

/// Fails for a header that is wrong in itself.
pub fn check(header: &v1::PutHeader) -> Result<TitleName, Failure> {
    let name = header.name.parse()?;
    header.rate_bps.map(|rate| check_rate(Rate(rate))).transpose()?;
    header.copies.map(check_copies).transpose()?;
    header.replaces.as_deref().map(expected_version).transpose()?;
    check_layout(&header.layout)?;
    check_origin(&header.origin)?;
    Ok(name)
}

pub struct Transfer {
    pub header: v1::PutHeader,
    pub version: Version,
    sinks: Vec<Sink>,
    /// Of what the uploader has sent.
    pub content: blake3::Hasher,
    examiner: Examiner,
    /// For a folder, the length of its index, and the hash of that and the content together.
    folder: Option<(u64, blake3::Hasher)>,
    least_rate: Option<Rate>,
    pub began: Instant,
}

impl Transfer {
    pub async fn open(uploads: &Uploads, header: v1::PutHeader) -> Result<Self, Failure> {
        let name = check(&header)?;
        let has_ladder = !header.renditions.is_empty() || header.least_rate_bps.is_some();
        let is_folder = !header.files.is_empty() || !header.playlist.is_empty();
        if has_ladder && !is_folder {
            return Err(Failure::Invalid("only a folder can have renditions".into()));
        }
        let (index, least_rate) = is_folder.then(|| Index::write(&header)).transpose()?.unzip();
        let index_bytes = index.as_ref().map_or(0, |index| index.len() as u64);
        let (version, sinks) =
            open_sinks(uploads, &name, &header, header.size_bytes.saturating_add(index_bytes)).await?;

        let folder = index.is_some().then(|| (index_bytes, blake3::Hasher::new()));
        let mut transfer = Self {
            header,
            version,
            sinks,
            content: blake3::Hasher::new(),
            examiner: Examiner::default(),
            folder,
            least_rate: least_rate.flatten(),
            began: Instant::now(),
        };
        transfer.pass_on(index.unwrap_or_default()).await?;
        Ok(transfer)
    }

    /// The uploader compares the bytes, so it does not matter where they now come from.
    pub fn is_for(&self, header: &v1::PutHeader) -> bool {
        let v1::PutHeader { offset, modified_unix_ns, origin, .. } = self.header.clone();
        self.header == v1::PutHeader { offset, modified_unix_ns, origin, ..header.clone() }
    }

    /// Passes the rest of the title to every holder. If the uploader breaks off first, it returns why.
    pub async fn pour(
        &mut self,
        data: impl Stream<Item = Result<Bytes, Failure>>,
        uploader: Health,
    ) -> Result<Option<Failure>, Failure> {
        let (mut data, size) = (std::pin::pin!(data), self.header.size_bytes);
        let patience = if self.header.resumable { RESUMABLE_PATIENCE } else { IDLE_PATIENCE };
        loop {
            let received = self.content.count();
            let broke_off =
                || format!("the upload broke off after {received} of {size} bytes; nothing was stored");
            let bytes = match next_part(&mut data, &uploader, patience).await {
                Some(Some(Ok(bytes))) => bytes,
                Some(Some(Err(cause))) => return Ok(Some(cause)),
                Some(None) => return Ok((received < size).then(|| Failure::Invalid(broke_off()))),
                None => return Ok(Some(Failure::Unavailable(broke_off()))),
            };
            if received + bytes.len() as u64 > size {
                return Err(Failure::Invalid(format!(
                    "the upload is longer than the {size} bytes that it announced; nothing was stored"
                )));
            }
            self.content.update(&bytes);
            self.examiner.push(&bytes);
            self.pass_on(bytes).await?;
        }
    }

    async fn pass_on(&mut self, bytes: Bytes) -> Result<(), Failure> {
        self.folder.iter_mut().for_each(|(_, stored)| _ = stored.update(&bytes));
        for chunk in bytes.chunks(CHUNK_BYTES).map(|chunk| bytes.slice_ref(chunk)) {
            try_join_all(self.sinks.iter_mut().map(|sink| sink.write(chunk.clone()))).await?;
        }
        Ok(())
    }

    pub async fn commit(self, leader: &LeaderClient, extras: Extras) -> Result<v1::PutResponse, Failure> {
        let Self { header, version, mut sinks, content, examiner, folder, least_rate, .. } = self;
        let hash = |hasher: &blake3::Hasher| Bytes::copy_from_slice(hasher.finalize().as_bytes());
        let stored = folder.as_ref().map_or(&content, |(_, stored)| stored);
        let playlist = TitleName::normalize(&header.playlist);
        let name: TitleName = header.name.parse()?;
        let digest = extras.digest.lock().clone();
        let attributes = internal::Attributes {
            modified_unix_ns: header.modified_unix_ns,
            origin: header.origin,
            etag: digest.etag,
            headers: extras.headers.into_iter().chain(digest.headers).collect(),
        };
        let draft = internal::TitleRecord {
            content_type: extras.content_type.unwrap_or_default(),
            attributes: Some(attributes).filter(|attributes| *attributes != internal::Attributes::default()),
            version: version.to_wire(),
            name: header.name,
            size_bytes: stored.count(),
            rate_bps: header.rate_bps.unwrap_or(0),
            duration_ms: header
                .duration_s
                .map(|seconds| (seconds * 1000.0) as u64)
                .filter(|&millis| millis > 0),
            blake3: hash(stored),
            copies: header.copies,
            layout: header.layout,
            created_unix_s: unix_s() as i64,
            folder: folder.as_ref().map(|&(index_bytes, _)| internal::Folder {
                index_bytes,
                playlist,
                blake3: hash(&content),
                least_rate_bps: least_rate.map(|rate| rate.0),
            }),
            ..Default::default()
        };
        let (draft, warnings) = describe(draft, examiner).await?;
        try_join_all(sinks.iter_mut().map(|sink| sink.finish(draft.clone()))).await?;

        let holders = sinks.iter().map(|sink| sink.node.to_string()).collect();
        let entry = &internal::CatalogEntry { title: Some(draft), holders, replaces: None };
        let commit = |replaces: Option<Bytes>| async move {
            let entry = &internal::CatalogEntry { replaces, ..entry.clone() };
            leader.call(|mut leader| async move { leader.commit(entry.clone()).await }).await
        };
        let committed = match &extras.condition {
            Some(condition) => conditionally(leader, &name, condition, |version| commit(Some(version))).await,
            None => commit(header.replaces.as_deref().map(expected_version).transpose()?).await,
        };
        let title = committed.map_err(|cause| match cause {
            Failure::Unavailable(cause) => {
                Failure::Unavailable(format!("the title may or may not have been stored: {cause}"))
            }
            cause => cause,
        })?;
        Ok(v1::PutResponse { title: Some(title), warnings })
    }
}
