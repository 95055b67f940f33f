//! Keeping the leader's ledger, this node's bandwidth and the holds in step with the rates that the model has settled.

use std::sync::Arc;

use matinee_model::budget::Priority;
use matinee_model::{MemberName, Rate, Time};

use super::Home;
use super::account::AccountId;
use super::state::State;

/// Where an account's rate comes from.
#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Shares {
    pub link: Rate,
    /// Of the fastest of its feeds.
    pub source: Option<MemberName>,
    pub at_home: Rate,
    /// That of the tracks that it plays. It is more than the two shares while it waits for a grant.
    pub total: Rate,
}

impl State {
    pub fn shares(&self, account: AccountId) -> Shares {
        let (mut shares, mut fastest) = (Shares::default(), Rate::ZERO);
        for seat in self.accounts.get(&account).into_iter().flat_map(|entry| &entry.seats) {
            let booking = self.model.booking(seat.reader);
            let awaited = match self.model.is_admitted(seat.reader) {
                true => Rate::ZERO,
                false => self.model.shortfall(seat.reader),
            };
            shares.at_home = shares.at_home.plus(booking.at_home.less(awaited));
            shares.total = shares.total.plus(self.places[&seat.reader].track.rate);

            let Some(feed) = booking.feed else { continue };
            shares.link = shares.link.plus(feed.rate);
            if feed.rate > fastest {
                fastest = feed.rate;
                shares.source = self.feeds.get(&feed.id).and_then(|feeding| feeding.source.clone());
            }
        }
        shares
    }
}

impl Home {
    /// Those that take more of the link go first. They take less of this node, so both budgets stay within bounds.
    pub(super) fn rebook(self: &Arc<Self>, state: &mut State, now: Time) {
        let accounts = std::mem::take(&mut state.to_rebook);
        accounts.iter().for_each(|&account| restate_terms(state, now, account));

        let booked = |account| state.accounts.get(&account)?.booked.as_ref().map(|booked| booked.link);
        let mut changes: Vec<_> =
            accounts.into_iter().map(|account| (account, state.shares(account))).collect();
        changes.sort_by_key(|(account, shares)| booked(*account) >= Some(shares.link));
        changes.into_iter().for_each(|(account, shares)| self.book(state, account, shares));
    }

    fn book(&self, state: &mut State, account: AccountId, shares: Shares) {
        let Some(entry) = state.accounts.get_mut(&account) else { return };
        let Some(booking) = entry.booking.as_ref().filter(|_| entry.booked.as_ref() != Some(&shares)) else {
            return;
        };

        let mut at_home = shares.at_home;
        if let Some(flow) = &entry.flow {
            // A viewer who moves to a faster rendition, with no bandwidth here for it, has the rest only as a loan.
            if flow.resize(entry.rank, Priority::New, at_home).is_err() {
                at_home = flow.reserved();
            }
            flow.set_floor(shares.total.less(shares.at_home.less(at_home)));
        }
        match &shares.source {
            Some(source) => booking.set_shares(source, shares.link, at_home),
            None => booking.set_shares(&self.name, at_home, Rate::ZERO),
        }
        entry.booked = (at_home == shares.at_home).then_some(shares);
    }
}

/// Tells the account's feeds on what terms they now fetch.
fn restate_terms(state: &mut State, now: Time, account: AccountId) {
    let Some(entry) = state.accounts.get(&account) else { return };
    let grant = entry.booking.as_ref().map_or(0, |booking| booking.id);
    let mut own_feeds = Vec::new();
    for reader in entry.seats.iter().map(|seat| seat.reader) {
        let Some(feed) = state.model.booking(reader).feed else { continue };
        let Some(feeding) = state.feeds.get(&feed.id) else { continue };
        own_feeds.push(feed.id);
        feeding.news.notify_one();

        // A source that cannot resize a hold goes on sending at the first rate, so the grant must not shrink either.
        if feeding.fixed_rate > feed.rate {
            state.model.fund(now, reader, feeding.fixed_rate.less(feed.rate));
        }
        feeding.set_terms(entry.terms(feed.rate.max(feeding.fixed_rate), feed.borrows, feed.rank), grant);
    }

    // An aside must not go on taking from a feed that has passed to another viewer.
    for reader in entry.readers() {
        let Some(feed) = state.model.booking(reader).feed else { continue };
        let leans_on = state.feeds.get(&feed.id).and_then(|feeding| feeding.leans_on);
        if leans_on.is_some_and(|other| !own_feeds.contains(&other)) {
            state.model.end_feed(now, feed.id);
        }
    }
}
