//! `matinee get` and `matinee play`.

use std::fs::{File, Permissions};
use std::io::{IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use bytes::Bytes;
use indicatif::ProgressBar;
use matinee_client::Stream;
use matinee_model::{Size, TitleName};

use crate::exit::wrong_usage;
use crate::{Options, output, signals};

#[derive(clap::Args)]
pub struct Get {
    name: TitleName,
    /// A file, a folder, or - for standard output [default: the last part of the name, unless that exists]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Play {
    name: TitleName,
    /// The byte to start from
    #[arg(long, default_value_t = 0, value_name = "N")]
    offset: u64,
    /// Send at exactly the title's rate, and never faster on capacity that is spare
    #[arg(long)]
    steady: bool,
}

impl Get {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let client = options.client()?;
        let stream = client.get(self.name.as_str()).await?;
        let title = stream.title().clone();
        let bar = output::progress(&title.name, title.size_bytes);
        if self.output.as_deref() == Some(Path::new("-")) {
            refuse_folder(&stream)?;
            return pour(stream, &standard_output()?, &bar, output::write_error).await;
        }

        let path = self.destination()?;
        match title.playlist {
            Some(_) => save_folder(stream, &client.files(&title).await?, &path, &bar).await?,
            None => save(stream, &path, &bar).await?,
        }
        drop(bar);
        let summary = serde_json::json!({"name": title.name, "size_bytes": title.size_bytes, "path": path.to_string_lossy()});
        output::print(
            options.json,
            &summary,
            &format!("wrote {} to {}", Size(title.size_bytes), path.display()),
        )
    }

    /// Only a path that was named outright is ever overwritten.
    fn destination(&self) -> anyhow::Result<PathBuf> {
        let folder = match &self.output {
            Some(path) if !path.is_dir() => return Ok(path.clone()),
            folder => folder.clone().unwrap_or_default(),
        };
        let path = folder.join(self.name.as_str().rsplit('/').next().unwrap_or_default());
        anyhow::ensure!(path.symlink_metadata().is_err(), "{path:?} exists; name it with -o to overwrite it");
        Ok(path)
    }
}

impl Play {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        if std::io::stdout().is_terminal() {
            return Err(wrong_usage(
                "video would garble this terminal; pipe it to a player, as in: matinee play NAME | mpv -",
            ));
        }
        let (client, name) = (options.client()?, self.name.as_str());
        let stream = match self.steady {
            true => client.play_steady(name, self.offset).await?,
            false => client.play(name, self.offset).await?,
        };
        refuse_folder(&stream)?;
        pour(stream, &standard_output()?, &ProgressBar::hidden(), output::write_error).await
    }
}

fn refuse_folder(stream: &Stream) -> anyhow::Result<()> {
    match stream.title().playlist {
        Some(_) => Err(wrong_usage(
            "this title is a folder, which a pipe cannot carry; open `matinee url NAME` in a player",
        )),
        None => Ok(()),
    }
}

/// Standard output without its buffer for lines.
fn standard_output() -> anyhow::Result<File> {
    Ok(std::io::stdout().as_fd().try_clone_to_owned().map_err(output::write_error)?.into())
}

/// The error's own text would name the draft.
fn cannot_write(path: &Path, cause: std::io::Error) -> anyhow::Error {
    match cause.kind() {
        std::io::ErrorKind::NotFound => anyhow::anyhow!("cannot write {path:?}: its folder does not exist"),
        kind => anyhow::anyhow!("cannot write {path:?}: {kind}"),
    }
}

/// The file appears whole or not at all.
async fn save(stream: Stream, path: &Path, bar: &ProgressBar) -> anyhow::Result<()> {
    let unwritable = |cause| cannot_write(path, cause);
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        return pour(stream, &File::create(path).map_err(unwritable)?, bar, unwritable).await;
    }

    let interrupted = signals::stop()?;
    let path = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(unwritable)?;
    let mut draft = tempfile::Builder::new();
    draft.prefix(".matinee-").permissions(Permissions::from_mode(0o666));
    let draft = draft.tempfile_in(path.parent().unwrap_or(&path)).map_err(unwritable)?;
    tokio::select! {
        poured = pour(stream, draft.as_file(), bar, unwritable) => poured?,
        () = interrupted => anyhow::bail!("interrupted; nothing was written"),
    }
    draft.as_file().sync_all().map_err(unwritable)?;
    draft.persist(&path).map(drop).map_err(|failed| unwritable(failed.error))
}

/// The folder appears whole or not at all, and replaces nothing.
async fn save_folder(
    mut stream: Stream,
    files: &[matinee_client::File],
    path: &Path,
    bar: &ProgressBar,
) -> anyhow::Result<()> {
    let unwritable = |cause| cannot_write(path, cause);
    let (interrupted, whole) = (signals::stop()?, std::path::absolute(path).map_err(unwritable)?);
    let mut draft = tempfile::Builder::new();
    let draft = draft
        .prefix(".matinee-")
        .permissions(Permissions::from_mode(0o777))
        .tempdir_in(whole.parent().unwrap_or(&whole))
        .map_err(unwritable)?;

    let unpack = async {
        let mut bytes = Bytes::new();
        for entry in files {
            // As a name, it cannot lead out of the folder.
            let path = draft.path().join(entry.path.parse::<TitleName>()?.as_str());
            let mut file = std::fs::create_dir_all(path.parent().unwrap_or(&path))
                .and_then(|()| File::create_new(&path))
                .map_err(unwritable)?;
            let mut left = entry.size_bytes;
            while left > 0 {
                if bytes.is_empty() {
                    bytes = stream.next().await?.context("the stream ended before its files did")?;
                }
                let part = bytes.split_to(left.min(bytes.len() as u64) as usize);
                file.write_all(&part).map_err(unwritable)?;
                left -= part.len() as u64;
                bar.inc(part.len() as u64);
            }
        }
        anyhow::Ok(stream.next().await?)
    };
    tokio::select! {
        unpacked = unpack => drop(unpacked?),
        () = interrupted => anyhow::bail!("interrupted; nothing was written"),
    }
    std::fs::rename(draft.path(), &whole).map_err(unwritable)
}

async fn pour(
    mut stream: Stream,
    mut file: &File,
    bar: &ProgressBar,
    unwritable: impl Fn(std::io::Error) -> anyhow::Error,
) -> anyhow::Result<()> {
    // This thread may block, as it does while a player is paused: the connection lives on others.
    while let Some(bytes) = stream.next().await.context("the stream broke off")? {
        file.write_all(&bytes).map_err(&unwritable)?;
        bar.inc(bytes.len() as u64);
    }
    Ok(())
}
