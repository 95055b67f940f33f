//! `matinee seed`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use matinee_client::{Client, ReplicaState, Title};
use matinee_model::{Rate, Size};
use serde::Serialize;

use super::sender::would_fail_every_file;
use super::source::Source;
use super::walk::{Found, Walk};
use crate::{Options, output};

#[derive(clap::Args)]
#[command(after_help = "Run it at the site, with --server naming that site's node. The files are only read.")]
pub struct Seed {
    /// Files or folders, under any names
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
}

/// What has become of one file, or of one HLS or DASH folder.
#[derive(Serialize)]
struct Outcome {
    path: String,
    /// `seeded`, `present`, `unknown`, `differs` or `failed`.
    result: &'static str,
    /// The titles that it is, or for `differs` those that have its size.
    titles: Vec<String>,
    /// Why it was left alone.
    cause: Option<String>,
}

struct Seeder {
    client: Client,
    announces: bool,
    outcomes: Vec<Outcome>,
}

impl Seed {
    /// Files that are no title are usual on such a disk. Only one that cannot be read or stored fails the command.
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let mut seeder = Seeder { client: options.client()?, announces: !options.json, outcomes: Vec::new() };
        // A node that can recognize nothing says so once, and not for every file.
        seeder.client.recognize(0, None).await?;
        for path in &self.paths {
            seeder.walk(path).await?;
        }
        output::print(options.json, &seeder.outcomes, "")?;

        let failed = seeder.outcomes.iter().filter(|outcome| outcome.result == "failed").count();
        anyhow::ensure!(failed == 0, "{} could not be seeded", output::count(failed as u64, "file"));
        Ok(())
    }
}

impl Seeder {
    async fn walk(&mut self, root: &Path) -> anyhow::Result<()> {
        let sources = match root.metadata() {
            Ok(metadata) if metadata.is_file() => {
                vec![(root.into(), Found::file(root.into(), &metadata).source())]
            }
            _ => match Walk::of(root, |_| true) {
                Ok(Walk { found, troubles, .. }) => {
                    let found = found.into_iter().map(|(_, found)| (found.path.clone(), found.source()));
                    found
                        .chain(troubles.into_iter().map(|trouble| (trouble.path, Err(trouble.cause))))
                        .collect()
                }
                Err(cause) => vec![(root.to_owned(), Err(cause))],
            },
        };

        for (path, source) in sources {
            let seeded = match source {
                Ok(source) => self.seed(&source.into()).await,
                Err(cause) => Err(cause),
            };
            let (result, titles, cause) = match seeded {
                Ok(outcome) => outcome,
                Err(cause) if would_fail_every_file(&cause) => return Err(cause),
                Err(cause) => ("failed", Vec::new(), Some(format!("{cause:#}"))),
            };
            let titles = titles.into_iter().map(|title| title.name).collect();
            self.note(Outcome { path: path.to_string_lossy().into_owned(), result, titles, cause });
        }
        Ok(())
    }

    /// Only a file that has the size of some title is hashed.
    async fn seed(&self, source: &Arc<Source>) -> anyhow::Result<(&'static str, Vec<Title>, Option<String>)> {
        let of_its_size = self.client.recognize(source.size(), None).await?;
        let Some(likely) = of_its_size.first() else {
            let cause = format!("no title has its size of {}", Size(source.size()));
            return Ok(("unknown", Vec::new(), Some(cause)));
        };
        let titles = self.client.recognize(source.size(), Some(&source.hash(source.size()).await?)).await?;
        if titles.is_empty() {
            let cause = format!("it has the size of {:?} and other bytes, so it may be damaged", likely.name);
            return Ok(("differs", of_its_size, Some(cause)));
        }

        let mut result = "present";
        for title in titles
            .iter()
            .filter(|title| !title.replicas.iter().any(|own| own.state == ReplicaState::Complete))
        {
            let upload = source.upload(&title.name.parse()?, Some(Rate(title.rate_bps)));
            let bar = output::progress(&title.name, source.size());
            self.client.seed(upload, bar.wrap_async_read(source.read(0))).await?;
            result = "seeded";
        }
        Ok((result, titles, None))
    }

    fn note(&mut self, outcome: Outcome) {
        let (path, titles) = (&outcome.path, outcome.titles.join(", "));
        match &outcome.cause {
            Some(cause) => output::note(format_args!("left alone {path:?}: {cause}")),
            None if self.announces => {
                _ = output::line(format_args!("{} {titles}, from {path:?}", outcome.result))
            }
            None => {}
        }
        self.outcomes.push(outcome);
    }
}
