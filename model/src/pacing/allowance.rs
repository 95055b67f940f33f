//! What a home that paces itself may borrow: its lane's loan, or its share of the spare bandwidth if that
//! is less.

use std::time::Duration;

use super::{Appetite, Pacer};
use crate::{MemberName, Rate, Time};

/// A home that borrows repeats its appetite several times a second, on connections that rarely all stall.
const APPETITE_LIFE: Duration = Duration::from_secs(3);

impl<Waiter> Pacer<Waiter> {
    /// Notes a home's appetite, and returns its allowance.
    pub fn allow(&mut self, now: Time, home: &MemberName, appetite: Appetite) -> Rate {
        self.expire_loans(now);
        let lane = self.lane(now, home);
        lane.stated = (appetite.streams > 0).then_some((appetite, now + APPETITE_LIFE));
        // Flows that are paced here draw on the same loan.
        let sharers = appetite.streams.saturating_add(lane.peaks[0].max(lane.peaks[1]));
        let loan = lane.loan.rate().limit().map_or(Rate::UNLIMITED, |loan| {
            Rate((u128::from(loan) * u128::from(appetite.streams.max(1)) / u128::from(sharers.max(1))) as u64)
        });
        match self.spare.rate().limit() {
            None => loan,
            Some(_) if appetite.streams == 0 => Rate::ZERO,
            Some(spare) => loan.min(self.share_of(spare as f64, home)),
        }
    }

    /// Counts bytes that a home has borrowed, so that those who are paced here get only what is left.
    pub fn charge(&mut self, now: Time, home: &MemberName, bytes: u64) {
        self.spare.spend_within_depth(now, bytes);
        self.lane(now, home).loan.spend_within_depth(now, bytes);
    }

    /// Every stream has an equal share, and what another lane cannot use of its own is shared again.
    fn share_of(&self, mut spare: f64, home: &MemberName) -> Rate {
        let (mut streams, mut own, mut others) = (self.peaks[0].max(self.peaks[1]) as f64, 0.0, Vec::new());
        for (name, lane) in &self.lanes {
            let Some((appetite, _)) = lane.stated else { continue };
            let count = f64::from(appetite.streams);
            streams += count;
            match name == home {
                true => own = count,
                false => others.push((appetite.ceiling.min(lane.loan.rate()).0 as f64 / count, count)),
            }
        }
        others.sort_by(|one, other| one.0.total_cmp(&other.0));
        for (each, count) in others {
            if each < spare / streams {
                (spare, streams) = (spare - each * count, streams - count);
            }
        }
        Rate((spare * own / streams) as u64)
    }
}
