//! How far each site's pins have come, whether they fit, and when they will be there.

use std::collections::HashMap;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use matinee_model::cluster::NodeId;
use matinee_model::site::LineRules;
use matinee_model::site::pins::{Backlog, Pin, Pins, Progress, Stock};
use matinee_model::{Rate, Size, Version};
use matinee_proto::site::{read_rules, read_zone};
use matinee_proto::{Failure, Wire, v1};

use super::state::State;

/// One look at the pins. It reads each prefix's titles once, however many sites have pinned it.
pub struct Survey<'a> {
    state: &'a State,
    under: HashMap<String, Vec<Version>>,
}

/// One site's pins.
pub struct Outlook<'a> {
    state: &'a State,
    pub node: NodeId,
    pins: Pins,
    progress: Vec<Progress>,
    /// What the titles that are not yet there may take. `None` if the node's storage is not known.
    room_bytes: Option<u64>,
    rules: LineRules,
    /// The most that it can expect, whatever its timetable says.
    rate: Rate,
    now: Timestamp,
}

impl<'a> Survey<'a> {
    pub fn new(state: &'a State) -> Self {
        Self { state, under: HashMap::new() }
    }

    /// Of the sites that have pins.
    pub fn outlooks(&mut self) -> Result<Vec<Outlook<'a>>, Failure> {
        let (state, mut outlooks) = (self.state, Vec::new());
        for node in state.enrolled() {
            let (form, member) =
                (state.group.catalog().sites.rules_of(state.name_of(node)), &state.members[node.0]);
            if form.pins.is_empty() {
                continue;
            }
            let (pins, zone) = (form.read_pins(), read_zone(&member.zone).unwrap_or(TimeZone::UTC));
            let (backlog, rules) =
                (self.backlog(node, &pins), read_rules(&form.line.unwrap_or_default(), zone)?);

            // Under a timetable, what holds at this hour says nothing of the others.
            let measured = member.condition.line.and_then(|line| line.measured_downlink_bps);
            let at_present = [member.condition.downlink_bps, member.filling.rate_bps, measured.unwrap_or(0)];
            let known = at_present.into_iter().filter(|&rate| rate > 0 && rules.downlink.is_none());
            let rate = known.min().map_or(Rate::UNLIMITED, Rate);

            let (room_bytes, now) = (self.room(node, &backlog), Timestamp::now());
            outlooks.push(Outlook {
                state,
                node,
                pins,
                progress: backlog.progress,
                room_bytes,
                rules,
                rate,
                now,
            });
        }

        let filling = outlooks.iter().filter(|outlook| outlook.is_filling() && !outlook.is_away()).count();
        let link = state.engine.cluster().link().capacity();
        let share = link.limit().map_or(link, |link| Rate(link / filling.max(1) as u64));
        outlooks.iter_mut().for_each(|outlook| outlook.rate = outlook.rate.min(share));
        Ok(outlooks)
    }

    /// What the node's pins would need with `prefix` among them, and what room they would have, if that is less.
    pub fn lack_of_room(&mut self, node: NodeId, prefix: &str) -> Option<(u64, u64)> {
        let present = self.state.group.catalog().sites.rules_of(self.state.name_of(node)).read_pins();
        let pins = present.iter().cloned().chain([Pin { prefix: prefix.into(), by_unix_s: None }]).collect();
        let backlog = self.backlog(node, &pins);
        let needed = backlog.queue.iter().map(Stock::missing_bytes).sum();
        self.room(node, &backlog).filter(|&room| room < needed).map(|room| (needed, room))
    }

    fn backlog(&mut self, node: NodeId, pins: &Pins) -> Backlog {
        let (cluster, begun) = (self.state.engine.cluster(), &self.state.members[node.0].filling.titles);
        for pin in pins.iter() {
            if !self.under.contains_key(&pin.prefix) {
                self.under.insert(
                    pin.prefix.clone(),
                    self.state.group.catalog().titles.versions_under(&pin.prefix),
                );
            }
        }
        let stock = |&version: &Version| {
            let title = cluster.title(version)?;
            let is_complete = title.replica(node).is_some_and(|replica| replica.is_complete());
            let begun = begun.iter().find(|own| own.version == version.to_wire());
            let present_bytes =
                if is_complete { title.size.0 } else { begun.map_or(0, |own| own.present_bytes) };
            Some(Stock { version, size_bytes: title.size.0, present_bytes, is_complete })
        };
        pins.backlog(|prefix| self.under[prefix].iter().filter_map(stock).collect())
    }

    /// The storage, less the pinned bytes that are there and the other replicas that could not give way.
    fn room(&self, node: NodeId, backlog: &Backlog) -> Option<u64> {
        let cluster = self.state.engine.cluster();
        let holder =
            Some(cluster.node(node)).filter(|holder| holder.is_reachable() || holder.storage > Size(0))?;
        let others =
            holder.titles.iter().filter(|version| !holder.is_edge && !backlog.versions.contains(version));
        let required =
            others.filter_map(|&version| cluster.title(version)).filter(|title| !title.has_extra_copies());
        let missing: u64 = backlog.queue.iter().map(Stock::missing_bytes).sum();
        let taken =
            required.map(|title| title.size.0).sum::<u64>() + backlog.size_bytes.saturating_sub(missing);
        Some(holder.storage.0.saturating_sub(taken))
    }
}

impl Outlook<'_> {
    pub fn statuses(&self) -> impl Iterator<Item = v1::PinStatus> {
        self.pins.iter().zip(&self.progress).map(|(pin, progress)| {
            let eta = self.time_to_fill(progress).filter(|_| progress.queued_bytes == 0 || !self.is_away());
            v1::PinStatus::of(
                pin,
                self.state.name_of(self.node).as_str(),
                progress,
                eta.map(|eta| eta.as_secs_f64()),
            )
        })
    }

    /// A new pin may make an older one late, so they are about all of the site's.
    pub fn warnings(&self) -> Vec<String> {
        let (name, mut warnings) = (self.state.name_of(self.node), Vec::new());
        if self.is_away() && self.is_filling() {
            let doubt =
                if self.room_bytes.is_none() { ", and it is not known whether this fits there" } else { "" };
            warnings.push(format!("{name} is out of touch, so it fills only once it is back{doubt}"));
        }
        for (pin, progress) in self.pins.iter().zip(&self.progress).filter(|(_, own)| own.queued_bytes > 0) {
            let Some(deadline) = pin.by_unix_s.and_then(|by| Timestamp::from_second(by).ok()) else {
                continue;
            };
            let done = self.time_to_fill(progress).and_then(|span| self.now.checked_add(span).ok());
            let at_the_site =
                |time: Timestamp| time.to_zoned(self.rules.zone.clone()).strftime("%F %R %Z").to_string();
            let is_unlimited = self.rate == Rate::UNLIMITED && self.rules.downlink.is_none();
            let outcome = match done {
                Some(done) if done <= deadline => continue,
                Some(done) => format!("takes until about {}", at_the_site(done)),
                None if is_unlimited && deadline > self.now => continue,
                None => "is more than its line will bring".into(),
            };
            warnings.push(format!(
                "{:?} will be late at {name}: it is due by {}, but {} must cross first, and that {outcome}",
                pin.prefix,
                at_the_site(deadline),
                Size(progress.queued_bytes),
            ));
        }
        warnings
    }

    fn time_to_fill(&self, progress: &Progress) -> Option<Duration> {
        let meter = self.state.members[self.node.0].meter();
        let fits = self.room_bytes.is_none_or(|room| progress.queued_bytes <= room);
        self.rules.time_to_fill(self.now, meter, self.rate, progress.queued_bytes).filter(|_| fits)
    }

    fn is_away(&self) -> bool {
        self.state.session(self.node).is_none()
    }

    fn is_filling(&self) -> bool {
        self.progress.iter().any(|progress| progress.queued_bytes > 0)
    }
}
