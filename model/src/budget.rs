//! A capacity in bit/s from which rates are reserved: the link, or a node's bandwidth or line.
//!
//! Whoever is refused and matters more than a new viewer leaves a *claim*. Capacity that is freed
//! is then kept from everyone who matters less, until the claim is met or lapses.

use std::time::Duration;

use crate::{Limit, MemberName, Rate, Refusal, Time};

/// How long a claim lasts unless its owner asks again.
const CLAIM_LIFE: Duration = Duration::from_secs(2);
const MAX_CLAIMS: usize = 1024;

/// The order in which freed capacity is handed out, least deserving first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// A new viewer, or a copy for demand.
    New,
    StarvedBulk,
    Repair,
    /// A viewer who was already watching.
    Returning,
}

/// A wish for part of a budget.
#[derive(Clone, Copy, Debug)]
pub struct Ask {
    /// Tells one asker's claim from another's of the same priority.
    pub asker: u64,
    pub priority: Priority,
    pub rate: Rate,
}

impl Ask {
    pub fn new(rate: Rate) -> Self {
        Self { asker: 0, priority: Priority::New, rate }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Budget {
    capacity: Rate,
    reserved: u128,
    claims: Vec<(Ask, Time)>,
}

impl Budget {
    pub fn new(capacity: Rate) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub fn capacity(&self) -> Rate {
        self.capacity
    }

    /// Existing reservations stay, even if they now exceed the capacity.
    pub fn set_capacity(&mut self, capacity: Rate) {
        self.capacity = capacity;
    }

    pub fn reserved(&self) -> Rate {
        Rate(u64::try_from(self.reserved).unwrap_or(u64::MAX))
    }

    /// What nobody has reserved, and so may be lent.
    pub fn spare(&self) -> Rate {
        self.capacity.less(self.reserved())
    }

    /// What is spare and not claimed by anyone who comes before `priority`.
    pub fn spare_for(&self, priority: Priority, now: Time) -> Rate {
        let ahead = self.claims.iter().filter(|(claim, until)| claim.priority > priority && *until > now);
        ahead.fold(self.spare(), |spare, (claim, _)| spare.less(claim.rate))
    }

    /// Says whether `ask` fits; `limit` and `node` name this budget in the refusal.
    pub fn check(&self, ask: Ask, now: Time, limit: Limit, node: Option<&MemberName>) -> Result<(), Refusal> {
        match self.spare_for(ask.priority, now) {
            spare if spare >= ask.rate => Ok(()),
            spare => Err(Refusal { limit, node: node.cloned(), needed: ask.rate.0, spare: spare.0 }),
        }
    }

    pub fn reserve(&mut self, rate: Rate) {
        self.reserved += u128::from(rate.0);
    }

    pub fn release(&mut self, rate: Rate) {
        self.reserved = self.reserved.saturating_sub(u128::from(rate.0));
    }

    /// Leaves or renews a claim. One that could never be met is ignored, as it would only block others.
    pub fn claim(&mut self, ask: Ask, now: Time) {
        self.withdraw(ask, now);
        if ask.priority > Priority::New && ask.rate <= self.capacity && self.claims.len() < MAX_CLAIMS {
            self.claims.push((ask, now + CLAIM_LIFE));
        }
    }

    pub fn withdraw(&mut self, ask: Ask, now: Time) {
        self.claims.retain(|(claim, until)| {
            *until > now && (claim.asker, claim.priority) != (ask.asker, ask.priority)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: Rate = Rate::mbit(4);

    #[test]
    fn freed_capacity_is_kept_for_a_claim_until_it_lapses() {
        let mut budget = Budget::new(STREAM);
        budget.claim(Ask { asker: 1, priority: Priority::Repair, rate: STREAM }, Time::ORIGIN);

        assert_eq!(budget.spare_for(Priority::New, Time::ORIGIN), Rate::ZERO);
        assert_eq!(budget.spare_for(Priority::StarvedBulk, Time::ORIGIN), Rate::ZERO);
        assert_eq!(budget.spare_for(Priority::Repair, Time::ORIGIN), STREAM);
        assert_eq!(budget.spare_for(Priority::Returning, Time::ORIGIN), STREAM);
        assert_eq!(budget.spare_for(Priority::New, Time::ORIGIN + CLAIM_LIFE), STREAM);
    }

    #[test]
    fn a_claim_beyond_the_capacity_blocks_nobody() {
        let mut budget = Budget::new(STREAM);
        budget.claim(Ask { asker: 1, priority: Priority::Returning, rate: Rate::mbit(5) }, Time::ORIGIN);
        assert_eq!(budget.spare_for(Priority::New, Time::ORIGIN), STREAM);
    }

    #[test]
    fn an_unlimited_budget_stays_unlimited() {
        let mut budget = Budget::new(Rate::UNLIMITED);
        budget.reserve(STREAM);
        assert_eq!(budget.spare(), Rate::UNLIMITED);
    }
}
