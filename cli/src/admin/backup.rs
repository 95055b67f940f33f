//! `matinee backup` and `matinee restore`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::Context;
use matinee_model::Size;
use matinee_proto::frame::Framed;
use matinee_proto::internal::CatalogImage;

use crate::exit::wrong_usage;
use crate::local::write_private;
use crate::{Options, output};

#[derive(clap::Args)]
pub struct Backup {
    file: PathBuf,
}

#[derive(clap::Args)]
pub struct Restore {
    file: PathBuf,
}

impl Backup {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        if self.file == Path::new("-") {
            return Err(wrong_usage("a backup goes to a file; name one"));
        }
        anyhow::ensure!(
            is_replaceable(&self.file),
            "{:?} exists and is not a backup; name another file",
            self.file
        );
        let contents = options.client()?.backup().await?;
        write_private(&self.file, &contents)?;

        let summary = serde_json::json!({"path": self.file.to_string_lossy(), "size_bytes": contents.len()});
        output::print(
            options.json,
            &summary,
            &format!("wrote {} to {}", Size(contents.len() as u64), self.file.display()),
        )
    }
}

fn is_replaceable(path: &Path) -> bool {
    let Ok(metadata) = path.metadata() else { return true };
    let mut kind = Vec::new();
    metadata.is_file()
        && File::open(path).and_then(|file| file.take(4).read_to_end(&mut kind)).is_ok()
        && CatalogImage::KIND.starts_with(&kind)
}

impl Restore {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let contents = std::fs::read(&self.file).with_context(|| format!("cannot read {:?}", self.file))?;
        let restored = options
            .client()?
            .restore(&contents)
            .await
            .with_context(|| format!("cannot restore {:?}", self.file))?;
        let text = format!(
            "restored the settings, and {} that the catalog lacked, of {} in the backup",
            output::count(restored.titles_added, "title"),
            restored.titles
        );
        output::print(options.json, &restored, &text)
    }
}
