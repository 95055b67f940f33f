//! A home's parts and its viewers' leads in a few figures, for the status, the metrics, lists and the quota.

use std::time::Duration;

use matinee_model::home::{ReaderId, Role, TrackId};
use matinee_model::{Size, Version};
use matinee_proto::v1;

use super::Home;
use super::state::State;

/// How a viewer would fare if the link went now. The worse comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outlook {
    /// They have run out already, and have no source or no grant.
    Waiting,
    Lead(Duration),
    /// All the rest is here. This is no lead, or it would run down to nothing as the title ends.
    Safe,
}

impl Home {
    pub fn titles_with_parts(&self) -> Vec<Version> {
        let mut versions: Vec<_> = self.state.lock().model.tracks().map(|(track, _)| track.version).collect();
        versions.sort_unstable();
        versions.dedup();
        versions
    }

    /// Whether its parts add up to the whole of a title.
    pub fn has_all_of(&self, version: Version, size: Size) -> bool {
        self.state.lock().model.has_all_of(TrackId::whole(version), size)
    }

    /// What the viewers who have a feed have yet to fetch. Those who follow them will take no more.
    pub fn owed_bytes(&self) -> u64 {
        let state = self.state.lock();
        let seats = state.accounts.values().filter(|entry| entry.is_viewing()).flat_map(|entry| &entry.seats);
        let fed = seats.map(|seat| seat.reader).filter(|&reader| state.feed_of(reader).is_some());
        fed.filter(|&reader| state.model.role(reader) == Role::Viewer)
            .map(|reader| state.model.missing_bytes(reader))
            .sum()
    }

    /// It looks at every track and every viewer, so it is not for each request.
    pub fn summary(&self) -> v1::Parts {
        let room_bytes = self.store.parts().room().disk.0;
        let state = self.state.lock();

        // What a copy or a download relays only passes through memory.
        let tracks = state.model.tracks().filter(|&(track, size)| !track.is_relayed() && size > Size(0));
        let (mut versions, sizes): (Vec<_>, Vec<_>) =
            tracks.map(|(track, size)| (track.version, size.0)).unzip();

        // Someone who has yet to be admitted is no viewer. One with picture and sound fares as the worse of the two.
        let viewings = state.accounts.values().filter(|entry| entry.is_viewing() && !entry.is_new_viewer);
        let outlooks: Vec<_> = viewings
            .filter_map(|entry| entry.seats.iter().filter_map(|seat| outlook(&state, seat.reader)).min())
            .collect();
        drop(state);

        versions.sort_unstable();
        versions.dedup();
        let (used_bytes, titles) = (sizes.iter().sum(), versions.len() as u64);
        v1::Parts { used_bytes, room_bytes, titles, ..count_viewers(outlooks) }
    }
}

fn outlook(state: &State, reader: ReaderId) -> Option<Outlook> {
    let (place, readable) = (state.places.get(&reader)?, state.model.readable(reader));
    let is_cut_off = place.obstacle.is_some() || state.troubles.contains_key(&place.track.id);
    Some(if readable.end >= place.track.size {
        Outlook::Safe
    } else if readable.is_empty() && is_cut_off {
        Outlook::Waiting
    } else {
        Outlook::Lead(state.model.lead(reader))
    })
}

/// Fills in the figures that are about viewers.
fn count_viewers(mut outlooks: Vec<Outlook>) -> v1::Parts {
    outlooks.sort_unstable();
    let lead_ms = |outlook: &Outlook| match outlook {
        Outlook::Waiting => Some(0),
        Outlook::Lead(lead) => Some(lead.as_millis().try_into().unwrap_or(u64::MAX)),
        Outlook::Safe => None,
    };
    let leads_ms: Vec<_> = outlooks.iter().filter_map(lead_ms).collect();
    let count = |wanted| outlooks.iter().filter(|&&outlook| outlook == wanted).count() as u32;
    v1::Parts {
        viewers: outlooks.len() as u32,
        safe_viewers: count(Outlook::Safe),
        waiting_viewers: count(Outlook::Waiting),
        least_lead_ms: leads_ms.first().copied(),
        median_lead_ms: leads_ms.get(leads_ms.len() / 2).copied(),
        ..Default::default()
    }
}

#[cfg(test)]
mod tests {
    use super::Outlook::{Lead, Safe, Waiting};
    use super::*;

    #[test]
    fn a_viewer_who_waits_has_a_lead_of_nothing_and_one_who_is_safe_has_none() {
        let lead = |seconds| Lead(Duration::from_secs(seconds));
        let mixed = count_viewers(vec![lead(40), Safe, Waiting, Safe, Safe, lead(7)]);
        assert_eq!((mixed.viewers, mixed.safe_viewers, mixed.waiting_viewers), (6, 3, 1));
        assert_eq!((mixed.least_lead_ms, mixed.median_lead_ms), (Some(0), Some(7000)));

        let safe = count_viewers(vec![Safe]);
        assert_eq!((safe.least_lead_ms, safe.median_lead_ms), (None, None));
    }
}
