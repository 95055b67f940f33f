//! `matinee sync`, which keeps a prefix equal to a folder.
//!
//! It keeps nothing on this machine. Each title has the size and the time of its file, and each step is one change of the
//! catalog, so a run that is killed leaves nothing that the next does not finish.

mod pass;
mod survey;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use matinee_client::{Client, ErrorKind};
use matinee_model::{TitleName, parse_duration};

use self::pass::Pass;
use self::survey::Survey;
use super::sender::{Placement, kind_of, report};
use super::walk::Found;
use crate::{Options, output, signals};

/// A look at the folder takes a tenth of the time at most.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const REST_PER_LOOK: u32 = 9;

/// While the folder stays the same, the cluster is asked only this often, or sooner after a failure.
const ASK_EVERY: Duration = Duration::from_secs(3600);
const FIRST_RETRY: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(
    after_help = "Videos go in with their subtitles, posters and .nfo files. A file that has only been moved is not sent again."
)]
pub struct Synchronize {
    #[arg(value_name = "DIR")]
    folder: PathBuf,

    /// What goes in front of the names
    #[arg(long, value_parser = super::name_or_folder, value_name = "PREFIX")]
    name: Option<TitleName>,

    /// Delete the prefix's titles that the folder lacks; with no --name, only those that came from this folder
    #[arg(long)]
    delete: bool,

    /// Go on until stopped, and follow the folder's changes
    #[arg(long)]
    watch: bool,

    /// How long a file must stay the same before --watch sends it
    #[arg(long, default_value = "5s", value_parser = parse_duration, value_name = "TIME")]
    settle: Duration,

    /// Say what would be done, and change nothing
    #[arg(long, conflicts_with = "watch")]
    dry_run: bool,

    #[command(flatten)]
    placement: Placement,
}

impl Synchronize {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let client = options.client()?;
        if !self.watch {
            return self.pass(&client, options, &|_, _| true).await;
        }
        self.survey()?;
        tokio::select! {
            outcome = self.keep_watching(&client, options) => outcome,
            () = signals::stop()? => Ok(()),
        }
    }

    /// The titles are listed before the folder is read. So whatever another run stores meanwhile is either among the
    /// files or not among the titles, and is never taken for deleted.
    async fn pass(
        &self,
        client: &Client,
        options: &Options,
        is_settled: &dyn Fn(&TitleName, &Found) -> bool,
    ) -> anyhow::Result<()> {
        let titles = client.list(self.name.as_ref().map_or("", TitleName::as_str)).await?;
        anyhow::ensure!(
            titles.iter().all(|title| title.as_of_unix_s.is_none()),
            "the node is cut off; nothing was changed"
        );
        let survey = self.survey()?;
        survey
            .notes
            .iter()
            .chain(survey.note_of_skipped.iter().filter(|_| !self.watch))
            .for_each(output::note);

        let (summary, troubles, kept) =
            Pass::new(self, client, !options.json, survey, titles).run(is_settled).await;
        if !self.watch || summary.has_news() {
            let text = summary.text();
            // One that watches prints a line for each pass.
            match self.watch && options.json {
                true => output::line(serde_json::to_string(&summary)?)?,
                false => output::print(options.json, &summary, &text)?,
            }
        }
        let reported = report(troubles, "sync");
        match (kept, reported) {
            (Some(why), Ok(())) => anyhow::bail!("nothing was deleted, as {why}"),
            (Some(why), reported) => {
                reported.inspect_err(|_| output::note(format_args!("nothing was deleted, as {why}")))
            }
            (None, reported) => reported,
        }
    }

    fn survey(&self) -> anyhow::Result<Survey> {
        tokio::task::block_in_place(|| Survey::of(&self.folder, self.name.as_ref()))
    }

    /// A network mount sends no events, so the folder is looked at again and again.
    async fn keep_watching(&self, client: &Client, options: &Options) -> anyhow::Result<()> {
        let mut seen = HashMap::<TitleName, (Found, Instant)>::new();
        let (mut last_state, mut next_pass, mut retry) = (None, Instant::now(), FIRST_RETRY);
        loop {
            let began = Instant::now();
            let files = self.survey().map(|survey| survey.inputs.named).unwrap_or_default();
            let rest = LOOK_EVERY.max(REST_PER_LOOK * began.elapsed());

            let mut before = std::mem::take(&mut seen);
            for (name, input) in files {
                let same = before.remove(&name).filter(|(found, _)| *found == input.found);
                seen.insert(name, same.unwrap_or((input.found, Instant::now())));
            }
            let is_settled = |name: &TitleName, found: &Found| {
                seen.get(name).is_some_and(|(known, since)| known == found && began >= *since + self.settle)
            };

            let settled = seen.iter().filter(|(name, (found, _))| is_settled(name, found));
            let state: BTreeSet<_> = settled.map(|(name, (_, since))| (name.clone(), *since)).collect();
            if last_state.as_ref() != Some(&state) || !before.is_empty() || began >= next_pass {
                last_state = Some(state);
                match self.pass(client, options, &is_settled).await {
                    Ok(()) => (next_pass, retry) = (began + ASK_EVERY, FIRST_RETRY),
                    Err(cause) if kind_of(&cause) == Some(&ErrorKind::Unauthorized) => return Err(cause),
                    Err(cause) => {
                        output::note(format_args!("warning: {cause:#}"));
                        (next_pass, retry) = (Instant::now() + retry, ASK_EVERY.min(2 * retry));
                    }
                }
            }
            tokio::time::sleep(rest).await;
        }
    }
}
