//! `matinee strm`: a tree of `.strm` files and their sidecars, which a media server takes for a library.
//!
//! A ledger in the tree has the hash of each file that was written. Only a file that still has that hash is ever
//! replaced or removed.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use matinee_client::{Client, ErrorKind, Title};
use matinee_media::names::{Kind, without_extension};
use matinee_model::TitleName;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::sender::{report, would_fail_every_file};
use super::walk::Trouble;
use crate::{Options, output};

const LEDGER: &str = ".matinee-strm.jsonl";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(clap::Args)]
#[command(
    after_help = "The files lead to the first node of --server, so name it as the media server and its players reach it."
)]
pub struct Strm {
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// Only the titles whose names begin with this. Its folders are left out of the paths
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
}

/// A line of the ledger. It is added before its file is written, so a run that is killed forgets nothing.
#[derive(Clone, Serialize, Deserialize)]
struct Written {
    path: String,
    blake3: String,
    prefix: String,
    /// What it was made of. A signed address differs each time, and is made again only when this changes.
    source: String,
}

#[derive(Default, Serialize)]
struct Summary {
    written: Vec<String>,
    removed: Vec<String>,
    unchanged: usize,
}

struct Tree {
    root: PathBuf,
    prefix: String,
    client: Client,
    node: String,
    is_private: bool,
    /// By their paths.
    ledger: BTreeMap<String, Vec<Written>>,
    summary: Summary,
}

impl Strm {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (node, prefix) = (options.urls()?.swap_remove(0), TitleName::normalize(&self.prefix));
        let client = options.client_of(std::slice::from_ref(&node))?;
        let titles = client.list(&prefix).await?;
        let is_private =
            Client::new([&node])?.status().await.is_err_and(|error| *error.kind() == ErrorKind::Unauthorized);

        std::fs::create_dir_all(&self.folder).with_context(|| format!("cannot make {:?}", self.folder))?;
        let node = if node.contains("://") { node } else { format!("http://{node}") };
        let (ledger, summary) = (read_ledger(&self.folder)?, Summary::default());
        let mut tree = Tree { root: self.folder, prefix, client, node, is_private, ledger, summary };

        let (wanted, mut troubles) = (tree.paths_for(&titles), Vec::new());
        let is_unwanted = |(path, lines): &(&String, &Vec<Written>)| {
            !wanted.contains_key(*path)
                && lines
                    .iter()
                    .all(|line| line.prefix.trim_end_matches('/') == tree.prefix.trim_end_matches('/'))
        };
        for path in tree.ledger.iter().filter(is_unwanted).map(|(path, _)| path.clone()).collect::<Vec<_>>() {
            troubles
                .extend(tree.remove(&path).err().map(|cause| Trouble { path: tree.root.join(path), cause }));
        }
        for (path, title) in wanted {
            troubles.extend(
                tree.write(&path, title)
                    .await
                    .err()
                    .map(|cause| Trouble { path: tree.root.join(path), cause }),
            );
            if troubles.last().is_some_and(|trouble| would_fail_every_file(&trouble.cause)) {
                break;
            }
        }
        let lines = tree.ledger.values().flatten().map(|line| Ok(serde_json::to_string(line)? + "\n"));
        replace(&tree.root.join(LEDGER), lines.collect::<anyhow::Result<String>>()?.as_bytes())?;

        let Summary { written, removed, unchanged } = &tree.summary;
        let text = format!("{} written, {} removed, {unchanged} unchanged", written.len(), removed.len());
        output::print(options.json, &tree.summary, &text)?;
        report(troubles, "write")
    }
}

fn is_sidecar(title: &Title) -> bool {
    title.playlist.is_none() && Kind::of(&title.name).is_sidecar()
}

impl Tree {
    /// Of two videos that differ only in their extensions, the one that came second keeps its own.
    fn paths_for<'a>(&self, titles: &'a [Title]) -> BTreeMap<String, &'a Title> {
        let folder = format!("{}/", self.prefix.trim_end_matches('/'));
        let above = self.prefix.rfind('/').map_or(0, |end| end + 1);
        let (mut paths, mut videos) = (BTreeMap::new(), Vec::new());
        for title in titles {
            let path = title.name.strip_prefix(&folder).unwrap_or(&title.name[above..]);
            let is_video = title.playlist.is_some()
                || title.duration_s.is_some()
                || title.content_type.starts_with("video/")
                || Kind::of(path) == Kind::Video;
            if is_sidecar(title) {
                paths.insert(path.to_owned(), title);
            } else if is_video {
                let stem = if title.playlist.is_some() { path } else { without_extension(path) };
                videos.push((title, format!("{stem}.strm"), format!("{path}.strm")));
            }
        }

        let has_it = |title: &Title, path: &str| {
            self.ledger
                .get(path)
                .into_iter()
                .flatten()
                .any(|line| line.source.ends_with(&format!(" {}", title.name)))
        };
        videos.sort_by_cached_key(|(title, short, _)| !has_it(title, short));
        for (title, short, long) in videos {
            paths.entry(if paths.contains_key(&short) { long } else { short }).or_insert(title);
        }
        paths
    }

    fn needs_signing(&self, title: &Title) -> bool {
        self.is_private || title.is_private
    }

    async fn write(&mut self, path: &str, title: &Title) -> anyhow::Result<()> {
        let (file, present) = self.look_at(path)?;
        let source = format!("{} {} {} {}", self.node, self.needs_signing(title), title.version, title.name);
        let own = self
            .ledger
            .get(path)
            .into_iter()
            .flatten()
            .rfind(|line| Some(&line.blake3) == present.as_ref())
            .cloned();
        anyhow::ensure!(
            own.is_some() || present.is_none(),
            "it was written or changed by someone else, and is left as it is"
        );

        let line = match own.filter(|own| own.source == source) {
            Some(own) => {
                self.summary.unchanged += 1;
                own
            }
            None => {
                let contents = self.contents_of(title).await?;
                let line = Written {
                    path: path.into(),
                    blake3: blake3::hash(&contents).to_string(),
                    prefix: self.prefix.clone(),
                    source,
                };
                if Some(&line.blake3) == present.as_ref() {
                    self.summary.unchanged += 1;
                } else {
                    let mut ledger =
                        std::fs::OpenOptions::new().create(true).append(true).open(self.root.join(LEDGER))?;
                    writeln!(ledger, "\n{}", serde_json::to_string(&line)?)?;
                    replace(&file, &contents)?;
                    self.summary.written.push(path.into());
                }
                line
            }
        };
        self.ledger.insert(path.into(), vec![line]);
        Ok(())
    }

    async fn contents_of(&self, title: &Title) -> anyhow::Result<Vec<u8>> {
        if is_sidecar(title) {
            let (mut stream, mut contents) = (self.client.get(&title.name).await?, Vec::new());
            while let Some(bytes) = stream.next().await? {
                contents.extend_from_slice(&bytes);
            }
            return Ok(contents);
        }
        let path = title
            .playlist
            .as_ref()
            .map_or_else(|| title.name.clone(), |playlist| format!("{}/{playlist}", title.name));
        let address = match self.needs_signing(title) {
            true => self.client.url(&title.name, None).await?,
            false => format!(
                "{}/v/{}",
                self.node.trim().trim_end_matches('/'),
                utf8_percent_encode(&path, ESCAPED)
            ),
        };
        Ok(format!("{address}\n").into())
    }

    fn remove(&mut self, path: &str) -> anyhow::Result<()> {
        let (file, present) = self.look_at(path)?;
        if self.ledger.get(path).into_iter().flatten().any(|line| Some(&line.blake3) == present.as_ref()) {
            std::fs::remove_file(&file)?;
            self.summary.removed.push(path.into());
            // Only an empty folder can be removed.
            let folders = file.ancestors().skip(1).take_while(|folder| *folder != self.root);
            folders.take_while(|folder| std::fs::remove_dir(folder).is_ok()).count();
        }
        self.ledger.remove(path);
        Ok(())
    }

    /// Where `path` is, and the hash of what is there. A title's name has no `..`, and no link is followed, so it is
    /// inside the tree.
    fn look_at(&self, path: &str) -> anyhow::Result<(PathBuf, Option<String>)> {
        let mut file = self.root.clone();
        for part in path.split('/') {
            anyhow::ensure!(!matches!(part, "" | "." | ".." | LEDGER), "that is no path in the tree");
            file.push(part);
            anyhow::ensure!(!file.is_symlink(), "{file:?} is a link, which may lead out of the folder");
        }
        let hash = match std::fs::read(&file) {
            Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => None,
            contents => Some(blake3::hash(&contents?).to_string()),
        };
        Ok((file, hash))
    }
}

fn read_ledger(root: &Path) -> anyhow::Result<BTreeMap<String, Vec<Written>>> {
    let bytes = matinee_proto::durable::read(&root.join(LEDGER))?.unwrap_or_default();
    let mut ledger = BTreeMap::<_, Vec<_>>::new();
    for line in bytes.split(|&byte| byte == b'\n').flat_map(serde_json::from_slice::<Written>) {
        ledger.entry(line.path.clone()).or_default().push(line);
    }
    Ok(ledger)
}

/// A media server, which runs as another user, never sees half of a file.
fn replace(path: &Path, contents: &[u8]) -> anyhow::Result<()> {
    let folder = path.parent().context("it has no folder")?;
    std::fs::create_dir_all(folder)?;
    let mut draft =
        tempfile::Builder::new().permissions(std::fs::Permissions::from_mode(0o666)).tempfile_in(folder)?;
    draft.write_all(contents)?;
    Ok(draft.persist(path).map(drop)?)
}
