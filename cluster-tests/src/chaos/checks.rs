//! What must be true of any history. Each check names what it finds wrong.

use std::ops::Range;
use std::time::Duration;

use super::history::{Fault, Harm, History, Outcome, Read, Viewing};
use super::{COORDINATORS, COPIES, EDGE, NARROW_BPS, NODES};

/// A process that has just been started or thawed takes this long, at most, to be of use again.
const RECOVERY: Duration = Duration::from_secs(3);

/// Beside video there are headers, acknowledgements and requests, and packets that are sent again.
const MOST_ON_THE_WIRE: f64 = 1.3;
/// What a node's return costs: a pool of connections to and from each of the others.
const RETURN_BYTES: f64 = 400_000.0;

impl Fault {
    /// Whether it parts `from` from `to`, or the other way round. No fault of a disk or a clock excuses anything.
    fn parts(&self, from: &str, to: &str) -> bool {
        let is_end = |name: &String| name == from || name == to;
        match &self.harm {
            Harm::Kill | Harm::Wipe | Harm::Freeze => is_end(&self.victim),
            Harm::Cut(ways) => ways.iter().any(|(one, other)| one != other && is_end(one) && is_end(other)),
            _ => false,
        }
    }

    /// TCP doubles its wait after each loss, so a cut is felt for as long again.
    fn is_felt(&self, during: &Range<Duration>) -> bool {
        let backoff = if matches!(self.harm, Harm::Cut(_)) {
            self.during.end - self.during.start
        } else {
            Duration::ZERO
        };
        self.during.start <= during.end && during.start <= self.during.end + backoff + RECOVERY
    }
}

impl History {
    pub fn violations(&self) -> Vec<String> {
        let fallen = self.fallen.iter().map(|name| format!("{name} ended by itself"));
        let stale = self.judged_reads().filter(|read| read.is_stale);
        let slow = self.judged_viewings().filter(|viewing| viewing.most_behind > Some(self.buffer));
        fallen
            .chain(stale.map(|read| {
                format!("a write of {} was not visible at {} in {:?}", read.name, read.node, read.during)
            }))
            .chain(slow.map(|viewing| format!("a viewer did not get their rate: {}", self.describe(viewing))))
            .chain(self.bad_viewings())
            .chain(self.overdrawn_link())
            .chain(self.overfilled_link())
            .chain(self.overdrawn_node())
            .chain(self.lost_writes())
            .chain(self.unsettled())
            .collect()
    }

    /// Those at a node that nothing kept from the leader.
    pub(super) fn judged_reads(&self) -> impl Iterator<Item = &Read> {
        self.reads.iter().filter(|read| {
            !self.is_parted(&read.node, &COORDINATORS, &read.during) && !self.may_have_elected(&read.during)
        })
    }

    /// Those whose home was parted from none of the title's holders.
    pub(super) fn judged_viewings(&self) -> impl Iterator<Item = &Viewing> {
        self.viewings.iter().filter(
            |Viewing { home, during, holders, passing_holders, most_behind, .. }| {
                let all: Vec<_> = holders.iter().chain(passing_holders).map(String::as_str).collect();
                most_behind.is_some() && !holders.is_empty() && !self.is_parted(home, &all, during)
            },
        )
    }

    fn describe(&self, viewing: &Viewing) -> String {
        let beside: Vec<_> = self.faults.iter().filter(|fault| fault.is_felt(&viewing.during)).collect();
        format!("{} in {viewing:?}, beside {beside:?}", viewing.title)
    }

    fn is_parted(&self, one: &str, others: &[&str], during: &Range<Duration>) -> bool {
        self.faults
            .iter()
            .any(|fault| fault.is_felt(during) && others.iter().any(|other| fault.parts(one, other)))
    }

    fn may_have_elected(&self, during: &Range<Duration>) -> bool {
        COORDINATORS.iter().any(|one| self.is_parted(one, &COORDINATORS, during))
    }

    /// Whatever a healed cluster still has to put right.
    pub(super) fn unsettled(&self) -> Vec<String> {
        let ending = &self.ending;
        let short =
            ending.titles.iter().filter(|(_, (content, replicas))| content.is_none() || *replicas < COPIES);
        let leaky = ending.nodes.iter().filter(|node| {
            (node.used_bytes, node.files, node.strays.len()) != (node.listed_bytes, node.listed_files, 0)
        });

        let mut found: Vec<_> =
            short.map(|(name, state)| format!("{name} is short of its copies: {state:?}")).collect();
        found.extend(leaky.map(|node| format!("space has leaked: {node:?}")));
        found.extend(
            (ending.reserved_bps > 0).then(|| format!("grants of {} bit/s have leaked", ending.reserved_bps)),
        );
        found.extend(
            ending
                .nodes
                .iter()
                .filter(|node| node.ailing > 0)
                .map(|node| format!("disks have not been put right: {node:?}")),
        );
        found.extend(
            ending.ghosts.iter().map(|name| format!("{name} is deleted, and a node still serves it")),
        );
        found.extend(ending.nodes.is_empty().then(|| "not every node is up".to_owned()));
        found
    }

    /// A name ends as its last acknowledged write left it, or as a later one that may have happened did.
    fn lost_writes(&self) -> impl Iterator<Item = String> {
        self.writes.iter().filter_map(|(name, writes)| {
            let last_known = writes.iter().rposition(|write| write.is_acknowledged);
            let mut allowed: Vec<_> =
                writes[last_known.unwrap_or(0)..].iter().map(|write| write.content).collect();
            allowed.extend(last_known.is_none().then_some(None));

            let found = self.ending.titles.get(name).and_then(|(content, _)| *content);
            (!allowed.contains(&found)).then(|| format!("{name} ends as {found:?}, after {writes:?}"))
        })
    }

    fn overdrawn_link(&self) -> impl Iterator<Item = String> {
        self.link.windows(2).filter_map(|pair| {
            let has_grown_past = pair[1].reserved_bps > pair[1].capacity_bps.max(pair[0].reserved_bps);
            // Events are dated by the leader's clock.
            let is_misdated = |fault: &Fault| {
                matches!(fault.harm, Harm::ClockJump(_))
                    && fault.victim.starts_with('c')
                    && fault.is_felt(&(pair[0].at..pair[1].at))
            };
            (has_grown_past && !pair[1].follows_upheaval && !self.faults.iter().any(is_misdated))
                .then(|| format!("the link was granted past its capacity: {pair:?}"))
        })
    }

    /// Nodes that are out of touch with the leader go on with their streams, and it may grant their share again.
    fn overfilled_link(&self) -> impl Iterator<Item = String> {
        self.crossings.iter().filter_map(|crossing| {
            let is_parted =
                |node: &&&str| self.is_parted(node, &[&NODES[..], &COORDINATORS].concat(), &crossing.during);
            let parted = NODES.iter().filter(is_parted).count() as f64;
            let most = crossing.capacity_bytes() * MOST_ON_THE_WIRE * (1.0 + parted.min(1.0))
                + RETURN_BYTES * parted;
            (crossing.bytes as f64 > most)
                .then(|| format!("more bytes crossed than the link allows: {crossing:?}"))
        })
    }

    fn overdrawn_node(&self) -> Option<String> {
        let most = self.narrow_reserved_bps.iter().max().filter(|&&most| most > NARROW_BPS)?;
        Some(format!("a node granted {most} bit/s, past its bandwidth"))
    }

    fn bad_viewings(&self) -> impl Iterator<Item = String> {
        self.viewings.iter().filter_map(|viewing| match &viewing.outcome {
            Outcome::Wrong => Some(format!("a viewer got wrong bytes: {viewing:?}")),
            Outcome::Broken(_) if viewing.holders.iter().any(|holder| self.could_feed(holder, viewing)) => {
                Some(format!("a stream broke with its home and a replica up: {}", self.describe(viewing)))
            }
            _ => None,
        })
    }

    fn could_feed(&self, holder: &str, Viewing { home, during, .. }: &Viewing) -> bool {
        (holder != EDGE || holder == home) && !self.is_parted(home, &[holder], during)
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::{Crossing, LinkSample, Route, Stock, Write};
    use super::*;

    fn seconds(range: std::ops::Range<u64>) -> std::ops::Range<Duration> {
        Duration::from_secs(range.start)..Duration::from_secs(range.end)
    }

    /// A put, an overwrite whose outcome is unknown, and a stream that broke as its only holder died.
    fn sound() -> History {
        let write = |text: &str, is_acknowledged| Write {
            content: Some(blake3::hash(text.as_bytes())),
            is_acknowledged,
            route: Route::Grpc,
        };
        let sample = |reserved_bps| LinkSample {
            at: Duration::ZERO,
            capacity_bps: 4,
            reserved_bps,
            follows_upheaval: false,
        };
        let viewing = |during, outcome, behind_s| Viewing {
            title: "a".into(),
            home: "n1".into(),
            during: seconds(during),
            outcome,
            holders: vec!["n2".into()],
            passing_holders: Vec::new(),
            most_behind: Some(Duration::from_secs(behind_s)),
            home_failovers: 0,
        };

        let mut history = History::default();
        history
            .writes
            .insert("a".into(), vec![write("old", true), write("new", true), write("maybe", false)]);
        history.faults.push(Fault { victim: "n2".into(), harm: Harm::Kill, during: seconds(12..13) });
        history.faults.push(Fault { victim: "n2".into(), harm: Harm::Hang(0), during: seconds(30..50) });
        history.buffer = Duration::from_secs(2);
        history.viewings =
            vec![viewing(10..20, Outcome::Broken(String::new()), 0), viewing(30..40, Outcome::Whole, 2)];
        let read = |during, is_stale| Read {
            name: "a".into(),
            node: "n2".into(),
            during: seconds(during),
            is_stale,
        };
        history.reads = vec![read(30..31, false)];
        history.crossings = vec![Crossing { during: seconds(30..40), capacity_bps: 8000, bytes: 13_000 }];
        history.link = vec![sample(6), sample(5), sample(3), sample(4)];
        history.narrow_reserved_bps = vec![NARROW_BPS];
        history.ending.titles.insert("a".into(), (write("new", true).content, COPIES));
        history.ending.nodes.push(Stock::default());
        history
    }

    #[test]
    fn every_check_can_fail() {
        assert_eq!(sound().violations(), [] as [String; 0]);

        type Spoiler = fn(&mut History);
        let cases: [(Spoiler, &str); 21] = [
            (|history| history.ending.titles.clear(), "ends as None"),
            (
                |history| history.ending.titles.get_mut("a").unwrap().0 = Some(blake3::hash(b"old")),
                "ends as Some",
            ),
            (
                |history| {
                    history.writes.get_mut("a").unwrap().push(Write {
                        content: None,
                        is_acknowledged: true,
                        route: Route::S3,
                    })
                },
                "ends as Some",
            ),
            (|history| history.reads[0].is_stale = true, "not visible"),
            (|history| history.viewings[1].most_behind = Some(Duration::from_secs(3)), "their rate"),
            (|history| history.viewings[1].outcome = Outcome::Broken(String::new()), "a stream broke"),
            (|history| history.crossings[0].bytes += 1, "more bytes crossed"),
            (|history| history.ending.ghosts.push("b".into()), "still serves"),
            (|history| history.ending.nodes[0].ailing = 1, "put right"),
            (|history| history.faults[0].harm = Harm::ClockJump(9), "a stream broke"),
            (|history| history.viewings[0].outcome = Outcome::Wrong, "wrong bytes"),
            (|history| history.faults[0].during = seconds(1..2), "a stream broke"),
            (
                |history| history.faults[0].harm = Harm::Cut(vec![("n2".into(), "c1".into())]),
                "a stream broke",
            ),
            (|history| history.link[3].reserved_bps = 5, "past its capacity"),
            (|history| history.narrow_reserved_bps[0] += 1, "past its bandwidth"),
            (|history| history.ending.titles.get_mut("a").unwrap().1 = 1, "short of its copies"),
            (|history| history.ending.nodes[0].used_bytes = 1, "space has leaked"),
            (|history| history.ending.nodes[0].files = 1, "space has leaked"),
            (|history| history.ending.reserved_bps = 1, "grants"),
            (|history| history.ending.nodes.clear(), "not every node"),
            (|history| history.fallen.push("n1".into()), "ended by itself"),
        ];
        for (spoil, expected) in cases {
            let mut history = sound();
            spoil(&mut history);
            let found = history.violations();
            assert!(found.len() == 1 && found[0].contains(expected), "{expected}: {found:?}");
        }
    }
}
