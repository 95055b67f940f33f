//! The bytes of one title on this machine: a file, or the files of an HLS or DASH folder in a row.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use matinee_client::{Title, Upload};
use matinee_media::names::Kind;
use matinee_media::playlist::Needs;
use matinee_model::playback::{MAX_RATE, MIN_RATE, rate_for, with_headroom};
use matinee_model::{Rate, Size, TitleName};
use tokio::io::AsyncRead;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::io::StreamReader;

use super::inputs::some_of;
use super::ladder::Ladder;

const READ_BYTES: u64 = 1024 * 1024;

pub struct Source {
    /// Each file, with its size.
    files: Vec<(PathBuf, u64)>,
    folder: Option<Folder>,
}

struct Folder {
    playlist: String,
    /// Those of `files`, within the folder.
    paths: Vec<String>,
    rate: Option<Rate>,
    length: Option<Duration>,
    ladder: Ladder,
    /// The videos among `paths` that no playlist names.
    strays: Vec<String>,
    warnings: Vec<String>,
}

impl Source {
    pub fn file(path: &Path, size: u64) -> Self {
        Self { files: vec![(path.into(), size)], folder: None }
    }

    /// `paths` are all that is in `folder`, and `playlists` are those of them that are playlists at its top.
    pub fn folder(folder: &Path, mut paths: Vec<String>, playlists: &[String]) -> anyhow::Result<Self> {
        let read = |path: &str| std::fs::read(Some(folder.join(path)).filter(|path| path.is_file())?).ok();
        let needs_of = |playlist: &String| {
            Needs::of(playlist, &read)
                .with_context(|| format!("cannot read the playlist {:?}", folder.join(playlist)))
        };
        let all_needs = playlists.iter().map(needs_of).collect::<Result<Vec<_>, _>>()?;
        let present: std::collections::HashSet<_> =
            paths.iter().map(|path| TitleName::normalize(path)).collect();
        for (playlist, needs) in playlists.iter().zip(&all_needs) {
            let missing: Vec<_> =
                needs.files.keys().filter(|path| !present.contains(&TitleName::normalize(path))).collect();
            anyhow::ensure!(
                missing.is_empty(),
                "{folder:?} lacks what its playlist {playlist:?} needs: {}",
                some_of(&missing)
            );
        }

        // The one to open is the one that leads to the most, and HLS before DASH since more players have it.
        let reach = |index: &usize| {
            (!playlists[*index].to_ascii_lowercase().ends_with(".mpd"), all_needs[*index].files.len())
        };
        let main = (0..playlists.len()).rev().max_by_key(reach).context("there is no playlist")?;
        let needs = &all_needs[main];

        // In the order of play, a copy that has only begun can already serve the title's opening.
        let needed_at = |path: &String| {
            if playlists.contains(path) { -2.0 } else { needs.files.get(path).copied().unwrap_or(f64::MAX) }
        };
        paths.sort_by(|one, other| needed_at(one).total_cmp(&needed_at(other)));
        let files: Vec<_> = paths
            .iter()
            .map(|path| folder.join(path))
            .map(|path| Ok((path.clone(), size_of(&path)?)))
            .collect::<anyhow::Result<_>>()?;

        let played = Size(
            paths
                .iter()
                .zip(&files)
                .filter(|(path, _)| needs.files.contains_key(*path))
                .map(|(_, (_, size))| size)
                .sum(),
        );
        let stated = needs.peak_bps.map(|bits| with_headroom(Rate(bits)).clamp(MIN_RATE, MAX_RATE));

        // Where HLS and DASH share segments, those belong to the renditions of the playlist that players open.
        let sizes = paths.iter().zip(&files).map(|(path, &(_, size))| (path.as_str(), size));
        let others = all_needs.iter().enumerate().filter(|&(index, _)| index != main).map(|(_, other)| other);
        let ladder = Ladder::of(needs, others, sizes);
        // A playlist may state too little, or nothing.
        let measured = ladder.highest_rate().or_else(|| rate_for(played, needs.length?));
        let rate = stated.max(measured.map(|rate| rate.clamp(MIN_RATE, MAX_RATE)));

        let named: std::collections::HashSet<_> = all_needs
            .iter()
            .flat_map(|needs| needs.files.keys())
            .map(|path| TitleName::normalize(path))
            .collect();
        let is_named = |path: &str| named.contains(&TitleName::normalize(path));
        let strays: Vec<_> =
            paths.iter().filter(|path| Kind::of(path) == Kind::Video && !is_named(path)).cloned().collect();
        let empty = paths.iter().zip(&files).filter(|(path, (_, size))| *size == 0 && is_named(path));
        let empty: Vec<_> = empty.map(|(path, _)| path).collect();

        let mut warnings: Vec<_> = all_needs.iter().flat_map(|needs| needs.warnings.clone()).collect();
        if !strays.is_empty() {
            warnings.push(format!(
                "these are in no playlist, and get no titles of their own: {}",
                some_of(&strays)
            ));
        }
        if !empty.is_empty() {
            warnings.push(format!("these are empty: {}", some_of(&empty)));
        }

        Ok(Self {
            files,
            folder: Some(Folder {
                playlist: playlists[main].clone(),
                paths,
                rate,
                length: needs.length,
                ladder,
                strays,
                warnings,
            }),
        })
    }

    pub fn size(&self) -> u64 {
        self.files.iter().map(|(_, size)| size).sum()
    }

    /// `chosen_rate` takes the place of the video's own.
    pub fn upload(&self, name: &TitleName, chosen_rate: Option<Rate>) -> Upload {
        let Some(Folder { playlist, paths, rate: own_rate, length, ladder, .. }) = &self.folder else {
            let upload = Upload::new(name.as_str(), self.size());
            return chosen_rate.iter().fold(upload, |upload, rate| upload.rate_bps(rate.0));
        };
        let mut upload = Upload::folder(
            name.as_str(),
            playlist,
            paths.iter().zip(&self.files).map(|(path, &(_, size))| (path, size)),
        );
        if let Some(rate) = chosen_rate.or(*own_rate) {
            upload = ladder.fitted(own_rate.unwrap_or(rate), rate).add_to(upload.rate_bps(rate.0));
        }
        length.iter().fold(upload, |upload, &length| upload.duration(length))
    }

    /// The hash of the first `length` bytes, in hexadecimal.
    pub async fn hash(self: &Arc<Self>, length: u64) -> anyhow::Result<String> {
        let source = self.clone();
        tokio::task::spawn_blocking(move || source.read_hash(length)).await?
    }

    /// Whether `title` has these very bytes.
    pub async fn is(self: &Arc<Self>, title: &Title) -> anyhow::Result<bool> {
        Ok(self.size() == title.size_bytes && self.hash(title.size_bytes).await? == title.blake3)
    }

    /// The videos in a folder that none of its playlists names.
    pub fn strays(&self) -> &[String] {
        self.folder.as_ref().map_or(&[], |folder| &folder.strays)
    }

    pub fn warnings(&self) -> &[String] {
        self.folder.as_ref().map_or(&[], |folder| &folder.warnings)
    }

    fn read_hash(&self, length: u64) -> anyhow::Result<String> {
        let mut hasher = blake3::Hasher::new();
        let add = |bytes: Bytes| {
            hasher.update(&bytes[..bytes.len().min((length - hasher.count()) as usize)]).count() < length
        };
        read_from(&self.files, 0, add)?;
        Ok(hasher.finalize().to_string())
    }

    pub fn read(&self, offset: u64) -> impl AsyncRead + Unpin + use<> {
        let (files, (parts, queue)) = (self.files.clone(), tokio::sync::mpsc::channel(2));
        std::thread::spawn(move || {
            read_from(&files, offset, |bytes| parts.blocking_send(Ok(bytes)).is_ok())
                .or_else(|cause| parts.blocking_send(Err(cause)))
                .ok()
        });
        StreamReader::new(ReceiverStream::new(queue))
    }
}

fn size_of(path: &Path) -> anyhow::Result<u64> {
    Ok(File::open(path)
        .and_then(|file| file.metadata())
        .with_context(|| format!("cannot read {path:?}"))?
        .len())
}

/// Hands the files' bytes from `offset` on to `take`, for as long as it wants more. It blocks.
fn read_from(
    files: &[(PathBuf, u64)],
    mut offset: u64,
    mut take: impl FnMut(Bytes) -> bool,
) -> io::Result<()> {
    for (path, size) in files {
        let named = |cause: io::Error| io::Error::other(format!("{path:?}: {cause}"));
        let mut position = offset.min(*size);
        offset -= position;

        let mut file = File::open(path).map_err(named)?;
        file.seek(SeekFrom::Start(position)).map_err(named)?;
        loop {
            let mut bytes = Vec::with_capacity(READ_BYTES.min(size.saturating_sub(position)) as usize);
            position += (&mut file).take(READ_BYTES).read_to_end(&mut bytes).map_err(named)? as u64;
            if position > *size || (bytes.is_empty() && position < *size) {
                return Err(named(io::Error::other("its size has changed")));
            }
            if bytes.is_empty() {
                break;
            }
            if !take(bytes.into()) {
                return Ok(());
            }
        }
    }
    Ok(())
}
