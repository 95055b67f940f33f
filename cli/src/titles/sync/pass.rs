//! One pass of `sync`: renaming what has moved, sending what is new, and last of all deleting what has gone.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use futures::StreamExt;
use matinee_client::{Client, ErrorKind, Rename, Title};
use matinee_model::TitleName;
use serde::Serialize;

use super::Synchronize;
use super::survey::Survey;
use crate::titles::inputs::Input;
use crate::titles::sender::{Sender, would_fail_every_file};
use crate::titles::walk::{Found, Trouble};

#[derive(Default, Serialize)]
pub struct Summary {
    dry_run: bool,
    put: Vec<String>,
    moved: Vec<Moved>,
    deleted: Vec<String>,
    unchanged: usize,
    failed: Vec<Failed>,
}

#[derive(Serialize)]
struct Moved {
    from: String,
    to: String,
}

#[derive(Serialize)]
struct Failed {
    path: String,
    cause: String,
}

pub struct Pass<'a> {
    command: &'a Synchronize,
    client: &'a Client,
    announces: bool,
    survey: Survey,
    /// Those under the prefix that are not known to be as their files are.
    stale: BTreeMap<String, Title>,
    summary: Summary,
    troubles: Vec<Trouble>,
}

/// A file that its title does not match, as far as their sizes and times say.
struct Change {
    name: TitleName,
    input: Input,
    /// Once the file has been read.
    hash: Option<String>,
}

impl<'a> Pass<'a> {
    pub fn new(
        command: &'a Synchronize,
        client: &'a Client,
        announces: bool,
        survey: Survey,
        titles: Vec<Title>,
    ) -> Self {
        let stale = titles.into_iter().filter(|title| survey.path_of(title).is_some());
        let stale = stale.map(|title| (title.name.clone(), title)).collect();
        let summary = Summary { dry_run: command.dry_run, ..Summary::default() };
        Self { command, client, announces, survey, stale, summary, troubles: Vec::new() }
    }

    /// Returns what was done, what could not be, and why nothing was deleted although that was asked for.
    pub async fn run(
        mut self,
        is_settled: &dyn Fn(&TitleName, &Found) -> bool,
    ) -> (Summary, Vec<Trouble>, Option<String>) {
        let (mut changes, mut unsettled_sizes) = (Vec::new(), Vec::new());
        let mut alike = HashMap::<_, u32>::new();
        self.stale
            .values()
            .for_each(|title| *alike.entry((title.size_bytes, title.modified_unix_ns)).or_default() += 1);

        for (name, input) in &self.survey.inputs.named {
            // Files of one size and time may have changed places. Only for those does the inode count, as some network mounts
            // number their files anew each time.
            let looks = (input.found.size, Some(input.found.modified_unix_ns));
            let is_as_found = |title: &Title| {
                (title.size_bytes, title.modified_unix_ns) == looks
                    && (alike[&looks] == 1 || title.origin == input.origin)
                    && self.command.placement.is_met_by(title)
            };
            if self.stale.get(name.as_str()).is_some_and(is_as_found) {
                self.stale.remove(name.as_str());
                self.summary.unchanged += 1;
            } else if is_settled(name, &input.found) {
                changes.push(Change { name: name.clone(), input: input.clone(), hash: None });
            } else {
                unsettled_sizes.push(input.found.size);
            }
        }

        let sender = Sender::new(
            self.client,
            &self.command.placement,
            self.announces,
            (changes.len(), changes.iter().map(|change| change.input.found.size).sum()),
        );
        let mut doubt = self.survey.doubt(self.gone());
        // What is out of reach may still be there, so a file with its bytes is a copy and has not been moved.
        self.reuse(&sender, &mut changes, doubt.is_none()).await;

        if self.command.delete && doubt.is_none() {
            let in_the_way: BTreeMap<_, _> = changes
                .iter()
                .flat_map(|change| self.in_the_way_of(change))
                .map(|title| (&title.name, title))
                .collect();
            self.delete(&sender, in_the_way.into_values().cloned().collect()).await;
        }
        self.send(&sender, changes).await;

        // Lack of room is no reason to keep what has gone. A file that cannot be read may be where it has gone to.
        let is_unread = |trouble: &Trouble| {
            !matches!(
                crate::titles::sender::kind_of(&trouble.cause),
                Some(ErrorKind::Refused(_) | ErrorKind::Conflict)
            )
        };
        doubt = doubt.or_else(|| {
            self.troubles.iter().any(is_unread).then(|| "the folder could not all be read and stored".into())
        });
        if self.command.delete && doubt.is_none() {
            // What is in the folder of an HLS or DASH title goes only to make way for that.
            let is_in_a_title = |title: &Title| {
                title.name.match_indices('/').any(|(end, _)| {
                    self.survey
                        .inputs
                        .named
                        .get(&title.name[..end])
                        .is_some_and(|input| input.found.is_folder())
                })
            };
            let gone = self
                .gone()
                .filter(|title| !unsettled_sizes.contains(&title.size_bytes) && !is_in_a_title(title));
            let gone = gone.cloned().collect();
            self.delete(&sender, gone).await;
        }

        let mut troubles = self.survey.inputs.troubles;
        troubles.extend(self.troubles);
        let failed = |trouble: &Trouble| Failed {
            path: trouble.path.to_string_lossy().into(),
            cause: format!("{:#}", trouble.cause),
        };
        self.summary.failed = troubles.iter().map(failed).collect();
        (self.summary, troubles, doubt.filter(|_| self.command.delete))
    }

    /// The titles that have no file, and that this run may rename or delete.
    fn gone(&self) -> impl Iterator<Item = &Title> {
        self.stale.values().filter(|title| self.is_gone(title))
    }

    fn is_gone(&self, title: &Title) -> bool {
        !self.survey.inputs.named.contains_key(title.name.as_str())
            && !self.survey.has_skipped(title)
            && self.is_ours(title)
    }

    /// A file that has become a folder, or the other way round, must go before the new one can have its name.
    ///
    /// Nothing goes for a playlist that cannot be read, or that has strayed in among films. Storing it then fails.
    fn in_the_way_of(&self, Change { name, input, .. }: &Change) -> Vec<&Title> {
        let above = name.folders().filter_map(|folder| self.stale.get(folder));
        // Nothing comes between a slash and a zero.
        let within = self.stale.range(format!("{name}/")..format!("{name}0")).map(|(_, title)| title);
        let titles: Vec<_> = above.chain(within).filter(|title| self.is_gone(title)).collect();

        let is_sound = || {
            input.found.source().is_ok_and(|source| {
                source
                    .strays()
                    .iter()
                    .all(|path| !self.stale.contains_key(&TitleName::normalize(&format!("{name}/{path}"))))
            })
        };
        if titles.is_empty() || is_sound() { titles } else { Vec::new() }
    }

    /// Other folders may be synced to the same place, and with no prefix that is the whole library.
    fn is_ours(&self, title: &Title) -> bool {
        self.survey.origins.owns(title) || (self.command.delete && self.command.name.is_some())
    }

    /// Takes out of `changes` those whose bytes the cluster has already, under their own name or under one that they
    /// have left.
    async fn reuse(&mut self, sender: &Sender<'_>, changes: &mut Vec<Change>, may_move: bool) {
        let mut by_size = HashMap::<u64, Vec<String>>::new();
        for title in self.stale.values().filter(|title| self.command.placement.is_met_by(title)) {
            by_size.entry(title.size_bytes).or_default().push(title.name.clone());
        }
        let is_candidate = |change: &&mut Change| by_size.contains_key(&change.input.found.size);
        for change in changes.iter_mut().filter(is_candidate) {
            // One that cannot be read is named when it is sent.
            let hash = async { Arc::new(change.input.found.source()?).hash(change.input.found.size).await };
            change.hash = hash.await.ok();
        }

        let mut left = Vec::new();
        for change in changes.drain(..) {
            let own = self
                .stale
                .get(change.name.as_str())
                .filter(|title| Some(&title.blake3) == change.hash.as_ref());
            match own.filter(|title| self.command.placement.is_met_by(title)).cloned() {
                Some(title) => {
                    self.stale.remove(&title.name);
                    self.summary.unchanged += 1;
                    self.touch(sender, &title, &change).await;
                }
                None => left.push(change),
            }
        }

        let mut by_hash = HashMap::<String, Vec<Title>>::new();
        for title in by_size.into_values().flatten().filter_map(|name| self.stale.get(&name)) {
            let is_changing =
                || left.binary_search_by(|change| change.name.as_str().cmp(&title.name)).is_ok();
            if may_move
                && self.is_ours(title)
                && (!self.survey.inputs.named.contains_key(title.name.as_str()) || is_changing())
            {
                by_hash.entry(title.blake3.clone()).or_default().push(title.clone());
            }
        }
        let mut moves = Vec::new();
        for change in left {
            let Some(alike) =
                change.hash.as_ref().and_then(|hash| by_hash.get_mut(hash)).filter(|alike| !alike.is_empty())
            else {
                changes.push(change);
                continue;
            };
            let same_time = alike
                .iter()
                .position(|title| title.modified_unix_ns == Some(change.input.found.modified_unix_ns));
            moves.push((alike.swap_remove(same_time.unwrap_or(0)), change));
        }
        self.make_moves(sender, moves, changes).await;
    }

    /// A title is moved only once the one that has its new name has been moved away. Where names have gone round in a
    /// ring, one of them is overwritten, and that file is sent again.
    async fn make_moves(
        &mut self,
        sender: &Sender<'_>,
        moves: Vec<(Title, Change)>,
        unmoved: &mut Vec<Change>,
    ) {
        let mut by_old_name: BTreeMap<_, _> =
            moves.into_iter().map(|(title, change)| (title.name.clone(), (title, change))).collect();
        while let Some((_, first)) = by_old_name.pop_first() {
            let mut chain = vec![first];
            while let Some(next) =
                chain.last().and_then(|(_, change)| by_old_name.remove(change.name.as_str()))
            {
                chain.push(next);
            }
            if chain[chain.len() - 1].1.name.as_str() == chain[0].0.name {
                unmoved.extend(chain.pop().map(|(_, change)| change));
            }

            for (title, change) in chain.into_iter().rev() {
                let rename = Rename::title(&title, change.name.as_str()).replacing();
                if !self.command.dry_run && self.client.rename(rename).await.is_err() {
                    unmoved.push(change);
                    continue;
                }
                sender.announce(format_args!(
                    "{} {} to {}",
                    self.verb("moved", "move"),
                    title.name,
                    change.name
                ));
                self.stale.remove(&title.name);
                self.summary.moved.push(Moved { from: title.name.clone(), to: change.name.to_string() });
                let mut title = title;
                title.name = change.name.to_string();
                self.touch(sender, &title, &change).await;
            }
        }
    }

    /// If this fails, as with coordinators of release 0.1.0, the file is only read again next time.
    async fn touch(&self, sender: &Sender<'_>, title: &Title, Change { input, .. }: &Change) {
        sender.pass(input.found.size);
        if !self.command.dry_run
            && (title.modified_unix_ns, &title.origin) != (Some(input.found.modified_unix_ns), &input.origin)
        {
            self.client
                .touch(title, input.found.modified_unix_ns, input.origin.as_deref().unwrap_or_default())
                .await
                .ok();
        }
    }

    async fn send(&mut self, sender: &Sender<'_>, changes: Vec<Change>) {
        let is_dry = self.command.dry_run;
        let work = async |Change { name, input, .. }| {
            let send = async {
                let source = Arc::new(input.found.source()?);
                match is_dry {
                    true => sender.announce(format_args!("would put {name}")),
                    false => sender.announce_title("put", &sender.send(&name, &input, &source).await?),
                }
                Ok(name.to_string())
            };
            send.await.map_err(|cause| Trouble { path: input.found.path, cause })
        };
        let sized = changes
            .into_iter()
            .map(|change| (change.input.found.size, change))
            .map(|(size, change)| (change, size));
        let done = self.collect(sender.each(sized, &work)).await;
        self.summary.put = done;
    }

    async fn delete(&mut self, sender: &Sender<'_>, titles: Vec<Title>) {
        titles.iter().for_each(|title| drop(self.stale.remove(&title.name)));
        let (client, is_dry, verb) = (self.client, self.command.dry_run, self.verb("deleted", "delete"));
        let work = async |title: Title| {
            match if is_dry { Ok(()) } else { client.delete_title(&title).await } {
                Ok(()) => sender.announce(format_args!("{verb} {}", title.name)),
                // Another run has been quicker.
                Err(error) if matches!(error.kind(), ErrorKind::Changed | ErrorKind::NoSuchTitle) => {
                    return Ok(String::new());
                }
                Err(error) => return Err(Trouble { path: title.name.into(), cause: error.into() }),
            }
            Ok(title.name)
        };
        let done = self.collect(sender.each(titles.into_iter().map(|title| (title, 0)), &work)).await;
        self.summary.deleted.extend(done.into_iter().filter(|name| !name.is_empty()));
    }

    /// The names of those that went well.
    async fn collect(
        &mut self,
        outcomes: impl futures::Stream<Item = Result<String, Trouble>>,
    ) -> Vec<String> {
        let (mut outcomes, mut names) = (std::pin::pin!(outcomes), Vec::new());
        while !self.troubles.last().is_some_and(|trouble| would_fail_every_file(&trouble.cause)) {
            match outcomes.next().await {
                Some(Ok(name)) => names.push(name),
                Some(Err(trouble)) => self.troubles.push(trouble),
                None => break,
            }
        }
        names
    }

    fn verb(&self, done: &str, to_do: &str) -> String {
        if self.command.dry_run { format!("would {to_do}") } else { done.into() }
    }
}

impl Summary {
    pub fn has_news(&self) -> bool {
        !(self.put.is_empty() && self.moved.is_empty() && self.deleted.is_empty() && self.failed.is_empty())
    }

    pub fn text(&self) -> String {
        let (put, moved, deleted, unchanged) =
            (self.put.len(), self.moved.len(), self.deleted.len(), self.unchanged);
        let counts = format!("{put} put, {moved} moved, {deleted} deleted, {unchanged} unchanged");
        if self.dry_run { format!("nothing was changed; it would be {counts}") } else { counts }
    }
}
