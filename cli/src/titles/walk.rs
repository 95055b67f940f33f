//! Finding what there is to store in a folder, as it is on a real disk. It stops at nothing.

use std::fs::Metadata;
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use matinee_media::Examiner;
use matinee_media::names::{Kind, extension};
use matinee_media::playlist::{self, Needs};

use super::source::Source;

/// The bins, snapshots and indexes of NASes, Windows and file systems.
const LITTER: [&str; 19] = [
    "#recycle",
    "#snapshot",
    "~snapshot",
    "$RECYCLE.BIN",
    "@Recycle",
    "@Recently-Snapshot",
    "@eaDir",
    "@tmp",
    "@sharebin",
    "@Transcode",
    "RECYCLER",
    "Recycled",
    "System Volume Information",
    "Network Trash Folder",
    "Temporary Items",
    "__MACOSX",
    "lost+found",
    "Thumbs.db",
    "desktop.ini",
];

/// A file, or an HLS or DASH folder, as it was when it was looked at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    pub path: PathBuf,
    pub size: u64,
    /// A folder's is the latest of its files'.
    pub modified_unix_ns: i64,
    /// A folder has none.
    pub inode: u64,
    /// A folder's files, and those of them that are playlists at its top.
    folder: Option<(Vec<String>, Vec<String>)>,
}

/// Something that could not be read or stored.
pub struct Trouble {
    pub path: PathBuf,
    pub cause: anyhow::Error,
}

#[derive(Default)]
pub struct Walk {
    /// Each with its path in the folder, as text.
    pub found: Vec<(String, Found)>,
    /// The folders, in the same way, at which another file system begins.
    pub mounts: Vec<String>,
    /// The paths in the folder of what is not wanted.
    pub skipped: Vec<PathBuf>,
    pub notes: Vec<String>,
    pub troubles: Vec<Trouble>,
    root: PathBuf,
    /// The device and the inode of each folder that leads to the present one, from the machine's root.
    above: Vec<(u64, u64)>,
}

impl Found {
    pub fn file(path: PathBuf, metadata: &Metadata) -> Self {
        let modified_unix_ns =
            metadata.mtime().saturating_mul(1_000_000_000).saturating_add(metadata.mtime_nsec());
        Self { path, size: metadata.len(), modified_unix_ns, inode: metadata.ino(), folder: None }
    }

    pub fn is_folder(&self) -> bool {
        self.folder.is_some()
    }

    /// It reads a folder's playlists.
    pub fn source(&self) -> anyhow::Result<Source> {
        match &self.folder {
            Some((paths, playlists)) => Source::folder(&self.path, paths.clone(), playlists),
            None => Ok(Source::file(&self.path, self.size)),
        }
    }
}

impl Walk {
    /// If `root` is itself an HLS or DASH folder, that is all that is found, with an empty path.
    pub fn of(root: &Path, is_wanted: fn(Kind) -> bool) -> anyhow::Result<Self> {
        let unreadable = || format!("cannot read {root:?}");
        let whole = root.canonicalize().with_context(unreadable)?;
        let above = whole.ancestors().filter_map(|folder| Some(identity(&folder.metadata().ok()?)));

        let mut walk = Self { root: root.into(), above: above.collect(), ..Self::default() };
        walk.above.reverse();
        walk.visit(root, "", &Wanted::Kinds(is_wanted)).with_context(unreadable)?;
        Ok(walk)
    }

    fn visit(&mut self, folder: &Path, name: &str, wanted: &Wanted) -> anyhow::Result<()> {
        let mut paths =
            std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<anyhow::Result<Vec<_>>>()?;
        paths.sort_by(|one, other| one.as_os_str().cmp(other.as_os_str()));

        let playlists: Vec<_> =
            paths.iter().filter(|path| is_playlist(path)).map(|path| text_of(path)).collect();
        if !playlists.is_empty() && matches!(wanted, Wanted::Kinds(_)) {
            return self.visit_title(folder, name, playlists);
        }

        for path in paths {
            let own = text_of(&path);
            let name = if name.is_empty() { own.clone() } else { format!("{name}/{own}") };
            if is_litter(&own) || is_hidden(&own) {
                self.skip(&path);
            } else if let Err(cause) = self.visit_entry(&path, name, wanted) {
                self.troubles.push(Trouble { path, cause });
            }
        }
        Ok(())
    }

    fn visit_entry(&mut self, path: &Path, name: String, wanted: &Wanted) -> anyhow::Result<()> {
        let is_wanted = match wanted {
            Wanted::Kinds(is_wanted) => is_wanted(Kind::of(&name)),
            Wanted::Everything => true,
        };
        let metadata = match path.metadata() {
            Ok(metadata) => metadata,
            // It has gone since the folder was listed.
            Err(_)
                if path
                    .symlink_metadata()
                    .is_err_and(|cause| cause.kind() == std::io::ErrorKind::NotFound) =>
            {
                return Ok(());
            }
            // With no extension that is known, it may have been a folder.
            Err(_) if !is_wanted && matinee_media::names::media_type(&name).is_some() => {
                self.skip(path);
                return Ok(());
            }
            Err(cause) if path.is_symlink() => {
                return Err(anyhow!("it is a link that leads nowhere: {cause}"));
            }
            Err(cause) => return Err(cause.into()),
        };

        let is_taken = metadata.is_dir() || (metadata.is_file() && (is_wanted || is_ogg_video(path, &name)));
        if is_taken && path.file_name().is_some_and(|own| own.to_str().is_none()) {
            anyhow::ensure!(matches!(wanted, Wanted::Kinds(_)), "its name is not UTF-8");
            self.notes
                .push(format!("{path:?} has a name that is not UTF-8, which is taken as Latin-1: {name:?}"));
        }

        if !is_taken {
            self.skip(path);
        } else if metadata.is_file() {
            self.found.push((name, Found::file(path.into(), &metadata)));
        } else if self.above.contains(&identity(&metadata)) {
            self.notes.push(format!("{path:?} is a loop of links, which is not followed"));
        } else {
            if self.above.last().is_some_and(|&(device, _)| device != metadata.dev()) {
                self.mounts.push(name.clone());
            }
            self.above.push(identity(&metadata));
            let visited = self.visit(path, &name, wanted);
            self.above.pop();
            visited?;
        }
        Ok(())
    }

    /// A title is stored whole or not at all, so any trouble in it is the folder's.
    fn visit_title(&mut self, folder: &Path, name: &str, playlists: Vec<String>) -> anyhow::Result<()> {
        let mut inner = Self { above: self.above.clone(), ..Self::default() };
        inner.visit(folder, "", &Wanted::Everything)?;
        if let Some(Trouble { path, cause }) = inner.troubles.into_iter().next() {
            return Err(cause.context(format!("{path:?}")));
        }

        let size = inner.found.iter().map(|(_, file)| file.size).sum();
        let modified_unix_ns = inner.found.iter().map(|(_, file)| file.modified_unix_ns).max().unwrap_or(0);
        let paths = inner.found.into_iter().map(|(path, _)| path).collect();
        self.found.push((
            name.into(),
            Found { path: folder.into(), size, modified_unix_ns, inode: 0, folder: Some((paths, playlists)) },
        ));
        Ok(())
    }

    /// What was passed over, if anything was.
    pub fn note_of_skipped(&self) -> Option<String> {
        let (root, skipped) = (&self.root, super::inputs::some_of(&self.skipped));
        (!self.skipped.is_empty()).then(|| format!("skipped what is not video in {root:?}: {skipped}"))
    }

    fn skip(&mut self, path: &Path) {
        self.skipped.push(path.strip_prefix(&self.root).unwrap_or(path).into());
    }
}

enum Wanted {
    Kinds(fn(Kind) -> bool),
    /// Within an HLS or DASH folder.
    Everything,
}

/// The last part of a path. Bytes that are not UTF-8 come from before that was usual, and are read as Windows' Latin-1.
pub fn text_of(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default();
    let as_latin_1 =
        || encoding_rs::WINDOWS_1252.decode_without_bom_handling(name.as_encoded_bytes()).0.into_owned();
    name.to_str().map_or_else(as_latin_1, String::from)
}

fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

pub fn is_litter(name: &str) -> bool {
    // Samba names its snapshots by their times.
    name.starts_with("@GMT-") || LITTER.iter().any(|litter| name.eq_ignore_ascii_case(litter))
}

/// Three dots begin the names of some films.
fn is_hidden(name: &str) -> bool {
    name.starts_with('.') && !name.starts_with("...")
}

/// That extension is mostly for sound, and older videos have it too.
fn is_ogg_video(path: &Path, name: &str) -> bool {
    let examine = || {
        let (mut head, mut examiner) = (Vec::new(), Examiner::default());
        std::fs::File::open(path).ok()?.take(8192).read_to_end(&mut head).ok()?;
        examiner.push(&head);
        examiner.finish().media_type
    };
    extension(name).eq_ignore_ascii_case("ogg") && examine() == Some("video/ogg")
}

/// Whether it makes a title of its folder. Players save their users' lists of videos as `.m3u8` too, with none of the tags
/// that HLS requires, and people keep the playlists of channels, which name no file here.
fn is_playlist(path: &Path) -> bool {
    let name = text_of(path);
    let is_of_something_else = |bytes: Vec<u8>| {
        let is_hls = extension(&name).eq_ignore_ascii_case("m3u8");
        let alone = |own: &str| (own == name).then(|| bytes.clone());
        bytes.is_empty()
            || (is_hls && !encoding_rs::UTF_8.decode(&bytes).0.contains("#EXT-X-"))
            || matches!(Needs::of(&name, &alone), Err(playlist::Error::Empty))
    };
    Kind::of(&name) == Kind::Playlist
        && !is_hidden(&name)
        && path.is_file()
        && !std::fs::read(path).is_ok_and(is_of_something_else)
}
