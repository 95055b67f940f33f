//! All nodes as one server: the bound on any policy, and the paper's wide striping.

use matinee_model::{Limit, Rate, Size, Time};

use super::{OutageCost, Outcome};
use crate::agenda::Agenda;
use crate::workload::{Audience, Film, Itinerary};
use crate::{Outage, PlanError, Scenario};

/// The acceptance of one pooled server with no link to cross. It comes from Erlang's formula where that
/// holds, and otherwise from running the same requests against such a server.
pub fn bound(scenario: &Scenario) -> Result<f64, PlanError> {
    scenario.check()?;
    let bandwidth = scenario.bandwidth();
    if let Audience::Synthetic(audience) = &scenario.audience
        && audience.spread == 1.0
        && scenario.habits.are_plain()
        && scenario.failure.is_none()
    {
        return Ok(erlang_acceptance(bandwidth.0 / scenario.film.rate.0, audience.viewers));
    }

    let lost = scenario.failure.map_or(Rate::ZERO, |failure| scenario.nodes[failure.node].bandwidth);
    let pool =
        Pool { capacity: bandwidth, in_failure: bandwidth.less(lost), outage: None, limit: Limit::Bandwidth };
    Ok(pool.serve(scenario)?.acceptance())
}

/// The share of requests admitted by `servers` streams, when `offered` would be playing if all were.
pub fn erlang_acceptance(servers: u64, offered: f64) -> f64 {
    let mut refused = 1.0;
    for server in 1..=servers {
        refused = offered * refused / (server as f64 + offered * refused);
        if refused < 1e-18 {
            break;
        }
    }
    1.0 - refused
}

/// Every stream crosses the link, and nobody is admitted while any node is down.
pub(super) fn wide(scenario: &Scenario) -> Result<Outcome, PlanError> {
    scenario.check()?;
    let copies = u64::from(scenario.copies).min(scenario.nodes.len() as u64);
    let needed = Size(Film::total_size(&scenario.library()).0.saturating_mul(copies));
    if needed > scenario.storage() {
        return Err(PlanError::LibraryTooLarge { needed, storage: scenario.storage() });
    }

    let lines = |line: fn(&matinee_model::cluster::Capacity) -> Rate| {
        Rate(scenario.nodes.iter().fold(0, |sum, node| sum.saturating_add(line(node).0)))
    };
    let limits = [
        (scenario.bandwidth(), Limit::Bandwidth),
        (scenario.link, Limit::Link),
        (lines(|node| node.uplink), Limit::Uplink),
        (lines(|node| node.downlink), Limit::Downlink),
    ];
    let (capacity, limit) = limits.into_iter().min_by_key(|&(capacity, _)| capacity).unwrap_or(limits[0]);
    // With a second copy, the stripes of a failed node are read from the others.
    let lost = scenario.failure.map_or(Rate::ZERO, |failure| scenario.nodes[failure.node].bandwidth);
    let in_failure = if copies > 1 { capacity.min(scenario.bandwidth().less(lost)) } else { Rate::ZERO };
    Pool { capacity, in_failure, outage: scenario.outage, limit }.serve(scenario)
}

struct Pool {
    capacity: Rate,
    in_failure: Rate,
    /// Every stream needs every line, so this stops them all.
    outage: Option<Outage>,
    /// What a refusal is put down to.
    limit: Limit,
}

impl Pool {
    /// A viewer holds their stream from start to end, through any pause.
    fn serve(&self, scenario: &Scenario) -> Result<Outcome, PlanError> {
        let library = scenario.library();
        let mut departures = Agenda::new();
        let mut reserved = 0_u64;
        let mut outcome = Outcome::default();
        let mut bits = 0.0;
        let mut cost = OutageCost::default();

        for (number, request) in (0..).zip(scenario.requests()?) {
            let now = Time::ORIGIN + request.time;
            while let Some((_, Rate(rate))) = departures.next_until(now) {
                reserved -= rate;
            }

            let film = library[request.title];
            let failure = scenario.failure.filter(|failure| request.time >= failure.at);
            let is_down = failure.is_some_and(|failure| request.time - failure.at < failure.lasts);
            let capacity = if is_down { self.in_failure } else { self.capacity };
            let is_cut = self.outage.is_some_and(|outage| outage.covers(request.time));
            let admitted = !is_cut && capacity.less(Rate(reserved)) >= film.rate;
            if admitted {
                let lengths = Itinerary::new(&scenario.habits, scenario.seed, number).map(|step| step.takes);
                let stays = film.length.mul_f64(lengths.sum());
                reserved += film.rate.0;
                departures.add(now + stays, film.rate);

                if let Some(outage) =
                    self.outage.filter(|outage| (request.time..request.time + stays).contains(&outage.at))
                {
                    cost.viewers += 1;
                    cost.stalled_s += outage.lasts.as_secs_f64();
                }

                let end = (request.time + stays).min(scenario.duration);
                bits +=
                    film.rate.0 as f64 * end.saturating_sub(request.time.max(scenario.warm_up)).as_secs_f64();
            }

            outcome.warm_up_requests += u64::from(request.time < scenario.warm_up);
            if request.time >= scenario.warm_up {
                outcome.requests += 1;
                cost.requests += u64::from(is_cut);
                outcome.admitted += u64::from(admitted);
                if !admitted {
                    outcome.refused.count(if capacity == Rate::ZERO && is_down {
                        Limit::Holders
                    } else {
                        self.limit
                    });
                }
            }
        }
        let link_used_bps = bits / (scenario.duration - scenario.warm_up).as_secs_f64();
        let outage = self.outage.map(|_| OutageCost { refused: cost.requests, ..cost });
        Ok(Outcome { link_used_bps, link_reserved_bps: link_used_bps, outage, ..outcome })
    }
}
