//! `matinee backup` and `matinee restore`.

use std::path::PathBuf;

use anyhow::Context;
use matinee_model::Size;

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
        anyhow::ensure!(
            self.file.metadata().map_or(true, |metadata| metadata.is_file()),
            "{:?} is not a file; name one to write",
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

impl Restore {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let contents = std::fs::read(&self.file).with_context(|| format!("cannot read {:?}", self.file))?;
        let restored = options
            .client()?
            .restore(&contents)
            .await
            .with_context(|| format!("cannot restore {:?}", self.file))?;
        let text = format!(
            "restored the settings, and {} of the backup's {} titles that the catalog lacked",
            restored.titles_added, restored.titles
        );
        output::print(options.json, &restored, &text)
    }
}
