//! A node's mirror of the catalog: how it catches up in each session, follows changes, and is saved.

use std::collections::BTreeMap;

use matinee_model::site::mirror::{Comparison, Finding, Fingerprints};
use matinee_model::{Time, Version};

use super::Node;
use crate::checks::check_mirror;
use crate::world::{Report, SessionId, World, fingerprint, note};

#[derive(Clone, Default)]
pub struct Mirror {
    /// With the place of its name, for a title that viewers watch.
    pub titles: BTreeMap<Version, Option<usize>>,
    fingerprints: Fingerprints,
    /// When the last comparison that was finished began.
    as_of: Option<Time>,
}

pub struct Follower {
    pub mirror: Mirror,
    session: Option<SessionId>,
    /// With when it began.
    comparison: Option<(Comparison, Time)>,
    is_saved: bool,
}

impl Follower {
    pub fn starting_from(saved: &Mirror) -> Self {
        Self { mirror: saved.clone(), session: None, comparison: None, is_saved: true }
    }

    pub fn remove(&mut self, version: Version) {
        self.mirror.titles.remove(&version);
        self.is_saved &= !self.mirror.fingerprints.set(version, None);
    }
}

impl Node {
    /// Saves it, and begins a comparison if there is a new session.
    pub(super) fn tend_mirror(&mut self, world: &mut World) {
        let follower = &mut self.follower;
        if !std::mem::replace(&mut follower.is_saved, true) {
            self.store.mirror = follower.mirror.clone();
        }
        if std::mem::replace(&mut follower.session, self.session.id()) != follower.session {
            follower.comparison = follower.session.map(|_| (Comparison::default(), world.now));
            self.ask_about_catalog(world);
        }
    }

    pub(super) fn add_to_mirror(&mut self, (version, name): (Version, Option<usize>)) {
        let Follower { mirror, is_saved, .. } = &mut self.follower;
        mirror.titles.insert(version, name);
        *is_saved &= !mirror.fingerprints.set(version, Some(fingerprint(version)));
    }

    pub(super) fn take_findings(
        &mut self,
        world: &mut World,
        findings: &[Finding],
        lacking: Vec<(Version, Option<usize>)>,
    ) {
        let Some((comparison, _)) = &mut self.follower.comparison else { return };
        let gone = comparison.take(findings, &self.follower.mirror.fingerprints);
        gone.into_iter().for_each(|version| self.follower.remove(version));
        lacking.into_iter().for_each(|title| self.add_to_mirror(title));
        self.ask_about_catalog(world);
    }

    fn ask_about_catalog(&mut self, world: &mut World) {
        let follower = &mut self.follower;
        let Some((comparison, began)) = &follower.comparison else { return };
        let questions = comparison.questions(&follower.mirror.fingerprints);
        if !questions.is_empty() {
            self.session.send(world, Report::Questions(questions));
            return;
        }
        note!(world, self.me.node, "its mirror has caught up");
        world.count("mirrors that caught up");
        (follower.mirror.as_of, follower.is_saved) = (Some(*began), false);
        follower.comparison = None;
        self.check_mirror(world);
    }

    pub(super) fn check_mirror(&self, world: &mut World) {
        let Mirror { titles, as_of, .. } = &self.follower.mirror;
        as_of.iter().for_each(|&as_of| check_mirror(world, self.me.node, as_of, titles));
    }

    pub(super) fn wrong_in_mirror(&self, world: &World) -> usize {
        let is_listed = |version| self.follower.mirror.titles.contains_key(version);
        world.library.stays.iter().filter(|(version, (_, left))| left.is_none() != is_listed(version)).count()
    }
}
