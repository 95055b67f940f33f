//! Moving bytes: feeds fetch, viewers play, and replicas grow.
//!
//! A step is far longer than what a live home fetches at a time, so it is taken in an order that gives the same result.
//! First the grants bring what is played during the step. Then the viewers move on. Then what is left of the grants,
//! and the loans, go to the leads in front of where the viewers now are.

use std::ops::Range;
use std::time::Duration;

use matinee_model::cluster::NodeId;
use matinee_model::home::{Feed, Home};
use matinee_model::{Rate, Time, Version};

use super::Simulation;
use super::loans::{self, Borrower, Spare};
use super::site::Reading;
use super::viewers::ViewerId;

/// What a home asks for in front of a viewer who has no lead, to keep the line busy.
const TRANSIT_S: f64 = 0.25;
/// Less than this is rounding, and no stall.
const LEAST_STALL_S: f64 = 0.001;

impl Simulation<'_> {
    /// Brings every home that has readers up to now, and reviews it.
    pub(super) fn flow(&mut self) {
        let span_s = (self.now - std::mem::replace(&mut self.last_flow, self.now)).as_secs_f64();
        let nodes = (0..self.sites.len()).map(NodeId);
        let busy: Vec<_> = nodes.filter(|node| !self.sites[node.0].readings.is_empty()).collect();

        let mut borrowers = Vec::new();
        for &node in &busy {
            self.play(node, 0..self.sites[node.0].readings.len(), Some(&mut borrowers));
        }
        self.lend(span_s, &mut borrowers);
        self.reserved_bits = 0.0;

        for &node in &busy {
            self.fill_replicas(node);
            self.review(node);
            self.obey_homes();
        }
        self.keep_behind_copies();
        self.totals.part_byte_s +=
            self.sites.iter().map(|site| site.home.part_bytes().0 as f64 * span_s).sum::<f64>();
    }

    /// Brings one title at one home up to now, before something happens to one of its readers. Its loans for that
    /// time come with the next tick.
    pub(super) fn catch_up(&mut self, node: NodeId, title: Version) {
        let readings = self.sites[node.0].readings.iter().enumerate();
        let behind = readings.filter(|(_, reading)| reading.title == title && reading.flowed < self.now);
        let places: Vec<_> = behind.map(|(place, _)| place).collect();
        if !places.is_empty() {
            self.play(node, places.iter().copied(), None);
            self.grow_replica(title, node);
        }
    }

    /// Moves the bytes of the readings at `places`. Feeds that could use more than their grants are left half done
    /// in `borrowers`, if it is given.
    fn play(
        &mut self,
        node: NodeId,
        places: impl Iterator<Item = usize> + Clone,
        mut borrowers: Option<&mut Vec<Borrower>>,
    ) {
        for place in places.clone() {
            self.fetch_for_play(node, place);
        }
        for place in places.clone() {
            if let Reading { viewer: Some(viewer), .. } = self.sites[node.0].readings[place] {
                self.move_on(node, place, viewer);
            }
        }
        for place in places {
            self.fetch_ahead(node, place, borrowers.as_deref_mut());
        }
    }

    fn fetch_for_play(&mut self, node: NodeId, place: usize) {
        let Reading { reader, viewer, flowed, .. } = self.sites[node.0].readings[place];
        let feed = self.running_feed(node, place);
        let site = &mut self.sites[node.0];
        let mut allowance = feed.map_or(0, |feed| bytes_between(feed.rate, flowed, self.now));

        if let Some((feed, viewer)) = feed.zip(viewer) {
            let (playhead, readable) = (self.viewers[&viewer].playhead, site.home.readable(reader));
            let due = playhead.position(self.now);
            // The feed of someone who has paused may be fetching for those who pass them.
            if due > readable.end || playhead.is_paused() {
                // They have been reading all along, so they are no library's scanner.
                site.home.advance(self.now, reader, readable.start);
                let fetched = fetch(&mut site.home, feed, due.saturating_sub(readable.start), allowance);
                allowance -= fetched;
                self.totals.crossed_bytes += fetched as f64;
            }
        }
        site.readings[place].allowance = allowance;
    }

    /// Moves a viewer to where they should be by now, or as near as there are bytes.
    fn move_on(&mut self, node: NodeId, place: usize, id: ViewerId) {
        let site = &mut self.sites[node.0];
        let Reading { reader, flowed, .. } = site.readings[place];
        let Some(viewer) = self.viewers.get_mut(&id).filter(|viewer| !viewer.playhead.is_paused()) else {
            return;
        };
        let (due, bytes_per_s) = (viewer.playhead.position(self.now), viewer.playhead.bytes_per_s);
        let readable = site.home.readable(reader);
        site.home.advance(self.now, reader, due.min(readable.end));

        if due <= readable.end {
            viewer.waited = Duration::ZERO;
            let span_s = self.now.as_secs() - flowed.as_secs();
            self.totals.viewer_s += span_s;
            self.totals.lead_s_s += (readable.end - due) as f64 / bytes_per_s * span_s;
            return;
        }
        if readable.end > readable.start {
            viewer.waited = Duration::ZERO;
        }

        // They may have passed the viewer whose feed they were counting on. It is then theirs for the rest of the step.
        let had_feed = site.home.booking(reader).feed.is_some();
        site.home.wait(self.now, reader);
        self.unsettled.push(node);
        let mut reached = readable.end;
        if let Some(feed) = self.running_feed(node, place).filter(|_| !had_feed) {
            let (home, missing) = (&mut self.sites[node.0].home, due - reached);
            let allowance = (missing as f64 / bytes_per_s * feed.rate.0 as f64 / 8.0).ceil() as u64;
            self.totals.crossed_bytes += fetch(home, feed, missing, allowance) as f64;
            reached = home.readable(reader).end.min(due);
            home.advance(self.now, reader, reached);
        }

        let stalled_s = (due - reached) as f64 / bytes_per_s;
        self.totals.viewer_s += self.now.as_secs() - flowed.as_secs();
        if stalled_s >= LEAST_STALL_S {
            self.stall(id, Duration::from_secs_f64(stalled_s));
        }
    }

    fn fetch_ahead(&mut self, node: NodeId, place: usize, borrowers: Option<&mut Vec<Borrower>>) {
        let reading = &mut self.sites[node.0].readings[place];
        reading.flowed = self.now;
        let Reading { reader, title, viewer, mut allowance, .. } = *reading;
        let Some(feed) = self.running_feed(node, place) else { return };
        let Some(&source) = self.sites[node.0].sources.get(&feed.id) else { return };

        let bytes_per_s = self.film(title).rate.0 as f64 / 8.0;
        let transit_bytes = if viewer.is_some() { (TRANSIT_S * bytes_per_s) as u64 } else { u64::MAX };
        let frontier = self.frontier(title, source).unwrap_or(u64::MAX);
        let home = &mut self.sites[node.0].home;
        let wanted = loop {
            let wanted = home.want(feed.id, transit_bytes);
            let wanted = wanted.start..wanted.end.min(frontier).max(wanted.start);
            if wanted.is_empty() || length(&wanted) > allowance {
                break wanted;
            }
            allowance -= length(&wanted);
            self.totals.crossed_bytes += length(&wanted) as f64;
            home.arrived(feed.id, wanted);
        };

        let granted = wanted.start..wanted.end.min(wanted.start.saturating_add(allowance));
        match borrowers.filter(|_| feed.borrows && !wanted.is_empty()) {
            Some(borrowers) => borrowers.push(Borrower {
                home: node,
                source,
                feed: feed.id,
                lead_s: (granted.end - home.readable(reader).start) as f64 / bytes_per_s,
                bytes_per_s,
                appetite: (wanted.end - granted.end) as f64,
                loan: 0.0,
                granted,
            }),
            None => {
                self.totals.crossed_bytes += length(&granted) as f64;
                home.arrived(feed.id, granted);
                home.interrupted(feed.id);
            }
        }
    }

    /// Shares out what nobody had reserved in the last `span_s`, and brings the borrowers' bytes.
    fn lend(&mut self, span_s: f64, borrowers: &mut [Borrower]) {
        if borrowers.is_empty() {
            return;
        }
        let cluster = self.engine.cluster();
        let bytes = |rate: Rate| rate.0 as f64 / 8.0 * span_s;
        let spare = Spare {
            link: (bytes(cluster.link().capacity()) - self.reserved_bits / 8.0).max(0.0),
            outward: cluster.nodes().iter().map(|node| bytes(self.spare_to_send(node.id))).collect(),
            inward: cluster.nodes().iter().map(|node| bytes(node.downlink.spare())).collect(),
        };
        loans::share(spare, borrowers);

        for borrower in borrowers {
            let home = &mut self.sites[borrower.home.0].home;
            let range = borrower.granted.start..borrower.granted.end + borrower.loan as u64;
            self.totals.crossed_bytes += length(&range) as f64;
            home.arrived(borrower.feed, range);
            // Nothing is on its way between steps, so nobody should wait for it.
            home.interrupted(borrower.feed);
        }
    }

    /// The reading's feed, unless an outage has stopped it.
    fn running_feed(&self, node: NodeId, place: usize) -> Option<Feed> {
        let site = &self.sites[node.0];
        let feed = site.home.booking(site.readings[place].reader).feed?;
        let is_stopped = self.is_in_outage
            && (self.is_cut(node) || site.sources.get(&feed.id).is_some_and(|&source| self.is_cut(source)));
        (!is_stopped).then_some(feed)
    }
}

/// Brings at most `allowance` bytes of what the feed wants, and returns how many that was.
fn fetch(home: &mut Home, feed: Feed, transit_bytes: u64, allowance: u64) -> u64 {
    let mut fetched = 0;
    while fetched < allowance {
        let wanted = home.want(feed.id, transit_bytes);
        let bytes = length(&wanted).min(allowance - fetched);
        if bytes == 0 {
            break;
        }
        home.arrived(feed.id, wanted.start..wanted.start + bytes);
        fetched += bytes;
    }
    fetched
}

/// Rounded up, so that a feed at a title's rate never falls a byte behind its viewer.
fn bytes_between(rate: Rate, from: Time, to: Time) -> u64 {
    ((rate.0 as f64 * to.as_nanos().saturating_sub(from.as_nanos()) as f64 / 8e9) as u64).saturating_add(1)
}

fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}
