//! This node's mirror of the catalog, from which it answers while it is cut off.
//!
//! The leader sends each change as it happens. What was missed between two sessions is found by the comparison in
//! `model::site::mirror`.

mod file;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Bound;
use std::sync::Arc;

use matinee_model::site::mirror::{Comparison, Finding, Fingerprints};
use matinee_model::{TitleName, Version};
use matinee_proto::{Record, Wire, internal};
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::file::MirrorFile;
use super::Reporter;

#[derive(Default)]
pub struct Mirror {
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    by_name: BTreeMap<TitleName, Arc<Record>>,
    by_version: HashMap<Version, Arc<Record>>,
    fingerprints: Fingerprints,
    standing: Standing,
    /// It has at some time been the same as the catalog.
    is_whole: bool,
    /// The titles that have come or gone since it was last saved.
    unsaved: HashSet<Version>,
}

#[derive(Default)]
enum Standing {
    /// There is no leader, or one of release 0.1.0.
    #[default]
    Behind,
    CatchingUp(Comparison),
    Current,
}

/// What the node asks.
impl Mirror {
    pub fn is_whole(&self) -> bool {
        self.state.lock().is_whole
    }

    pub fn is_current(&self) -> bool {
        matches!(self.state.lock().standing, Standing::Current)
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Returns at once if it is not catching up.
    pub async fn catch_up(&self) {
        let mut changes = self.changes();
        while matches!(self.state.lock().standing, Standing::CatchingUp(_)) {
            changes.changed().await.ok();
        }
    }

    pub fn title_named(&self, name: &TitleName) -> Option<Arc<Record>> {
        self.state.lock().by_name.get(name).cloned()
    }

    pub fn title_at(&self, version: Version) -> Option<Arc<Record>> {
        self.state.lock().by_version.get(&version).cloned()
    }

    /// At most `most` of the titles whose names begin with `prefix` and come after `after`, in order.
    pub fn list(&self, prefix: &str, after: &str, most: usize) -> Vec<Arc<Record>> {
        self.list_among(prefix, after, most, |_| true)
    }

    pub fn first_from(&self, start: Bound<&str>) -> Option<Arc<Record>> {
        self.state
            .lock()
            .by_name
            .range::<str, _>((start, Bound::Unbounded))
            .next()
            .map(|(_, title)| title.clone())
    }

    pub fn list_among(
        &self,
        prefix: &str,
        after: &str,
        most: usize,
        is_wanted: impl Fn(&TitleName) -> bool,
    ) -> Vec<Arc<Record>> {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let state = self.state.lock();
        let titles = state.by_name.range::<str, _>((start, Bound::Unbounded)).map(|(_, title)| title);
        titles
            .take_while(|title| title.name.as_str().starts_with(prefix))
            .filter(|title| is_wanted(&title.name))
            .take(most)
            .cloned()
            .collect()
    }

    /// It looks at every title.
    pub fn find(&self, is_wanted: impl Fn(&Record) -> bool, most: usize) -> Vec<Arc<Record>> {
        self.state.lock().by_name.values().filter(|title| is_wanted(title)).take(most).cloned().collect()
    }
}

/// What the leader says.
impl Mirror {
    pub fn begin_session(&self, reporter: &Reporter) {
        self.change(|state| state.ask(Comparison::default(), reporter));
    }

    pub fn end_session(&self) {
        self.change(|state| state.standing = Standing::Behind);
    }

    pub fn add(&self, title: internal::MirroredTitle) {
        self.change(|state| state.add(title));
    }

    pub fn remove(&self, version: Version) {
        self.change(|state| state.remove(version));
    }

    pub fn take_findings(&self, findings: internal::Findings, reporter: &Reporter) {
        let read = |form: internal::findings::Finding| {
            let differing_parts = form.differing_parts as u16;
            (Finding { differing_parts, lacking: Vec::new(), surplus: form.surplus }, form.lacking)
        };
        let (findings, lacking): (Vec<_>, Vec<_>) = findings.findings.into_iter().map(read).unzip();
        self.change(|state| match std::mem::take(&mut state.standing) {
            Standing::CatchingUp(mut comparison) => {
                comparison
                    .take(&findings, &state.fingerprints)
                    .into_iter()
                    .for_each(|gone| state.remove(gone));
                lacking.into_iter().flatten().for_each(|title| state.add(title));
                state.ask(comparison, reporter);
            }
            standing => state.standing = standing,
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock());
        self.changes.send_replace(());
    }
}

impl State {
    fn ask(&mut self, comparison: Comparison, reporter: &Reporter) {
        let questions: Vec<_> = comparison.questions(&self.fingerprints).iter().map(Wire::to_wire).collect();
        if questions.is_empty() {
            (self.standing, self.is_whole) = (Standing::Current, true);
        } else {
            reporter.ask_about_catalog(internal::Questions { questions });
            self.standing = Standing::CatchingUp(comparison);
        }
    }

    /// The leader's word is the later, so it takes the place of whatever has its name or its version.
    fn add(&mut self, form: internal::MirroredTitle) {
        let title = match Record::required(form.title) {
            Ok(title) => Arc::new(title),
            Err(cause) => return tracing::warn!(%cause, "a title is left out of the mirror"),
        };
        let rival = self.by_name.get(&title.name).map(|rival| rival.version);
        rival.into_iter().chain([title.version]).for_each(|version| self.remove(version));

        self.fingerprints.set(title.version, Some(form.fingerprint));
        self.unsaved.insert(title.version);
        self.by_name.insert(title.name.clone(), title.clone());
        self.by_version.insert(title.version, title);
    }

    fn remove(&mut self, version: Version) {
        let Some(title) = self.by_version.remove(&version) else { return };
        self.by_name.remove(&title.name);
        self.fingerprints.set(version, None);
        self.unsaved.insert(version);
    }
}
