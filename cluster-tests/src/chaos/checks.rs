//! What must be true of any history. Each check names what it finds wrong.

use std::time::Duration;

use super::history::{Fault, Harm, History, Outcome, Viewing};
use super::{COPIES, NARROW_BPS};

/// A process that has just been started or thawed takes this long, at most, to be of use again.
const RECOVERY: Duration = Duration::from_secs(3);

impl History {
    pub fn violations(&self) -> Vec<String> {
        let fallen = self.fallen.iter().map(|name| format!("{name} ended by itself"));
        let stale =
            self.stale_reads.iter().map(|name| format!("an acknowledged write of {name} was not visible"));
        fallen
            .chain(stale)
            .chain(self.bad_viewings())
            .chain(self.overdrawn_link())
            .chain(self.overdrawn_node())
            .chain(self.lost_writes())
            .chain(self.unsettled())
            .collect()
    }

    /// Whatever a healed cluster still has to put right.
    pub(super) fn unsettled(&self) -> Vec<String> {
        let ending = &self.ending;
        let short =
            ending.titles.iter().filter(|(_, (content, replicas))| content.is_none() || *replicas < COPIES);
        let leaky = ending
            .nodes
            .iter()
            .filter(|node| (node.used_bytes, node.files) != (node.listed_bytes, node.listed_files));

        let mut found: Vec<_> =
            short.map(|(name, state)| format!("{name} is short of its copies: {state:?}")).collect();
        found.extend(leaky.map(|node| format!("space has leaked: {node:?}")));
        found.extend(
            (ending.reserved_bps > 0).then(|| format!("grants of {} bit/s have leaked", ending.reserved_bps)),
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
            (has_grown_past && !pair[1].follows_upheaval)
                .then(|| format!("the link was granted past its capacity: {pair:?}"))
        })
    }

    fn overdrawn_node(&self) -> Option<String> {
        let most = self.narrow_reserved_bps.iter().max().filter(|&&most| most > NARROW_BPS)?;
        Some(format!("a node granted {most} bit/s, past its bandwidth"))
    }

    fn bad_viewings(&self) -> impl Iterator<Item = String> {
        self.viewings.iter().filter_map(|viewing| match &viewing.outcome {
            Outcome::Wrong => Some(format!("a viewer got wrong bytes: {viewing:?}")),
            Outcome::Broken { holders, .. }
                if holders.iter().any(|holder| self.could_feed(holder, viewing)) =>
            {
                Some(format!("a stream broke with its home and a replica up: {viewing:?}"))
            }
            _ => None,
        })
    }

    fn could_feed(&self, holder: &str, Viewing { home, during, .. }: &Viewing) -> bool {
        let is_end = |name: &String| name == home || name == holder;
        let parts_them = |fault: &Fault| match &fault.harm {
            Harm::Kill | Harm::Freeze => is_end(&fault.victim),
            Harm::Cut(ways) => ways.iter().any(|(from, to)| from != to && is_end(from) && is_end(to)),
        };
        let overlaps =
            |fault: &&Fault| fault.during.start <= during.end && during.start <= fault.during.end + RECOVERY;
        !self.faults.iter().filter(overlaps).any(parts_them)
    }
}

#[cfg(test)]
mod tests {
    use super::super::history::{LinkSample, Stock, Write};
    use super::*;

    fn seconds(range: std::ops::Range<u64>) -> std::ops::Range<Duration> {
        Duration::from_secs(range.start)..Duration::from_secs(range.end)
    }

    /// A put, an overwrite whose outcome is unknown, and a stream that broke as its only holder died.
    fn sound() -> History {
        let write = |text: &str, is_acknowledged| Write {
            content: Some(blake3::hash(text.as_bytes())),
            is_acknowledged,
        };
        let sample = |reserved_bps| LinkSample { capacity_bps: 4, reserved_bps, follows_upheaval: false };
        let outcome = Outcome::Broken { cause: String::new(), holders: vec!["n2".into()] };

        let mut history = History::default();
        history
            .writes
            .insert("a".into(), vec![write("old", true), write("new", true), write("maybe", false)]);
        history.faults.push(Fault { victim: "n2".into(), harm: Harm::Kill, during: seconds(12..13) });
        history.viewings.push(Viewing {
            home: "n1".into(),
            during: seconds(10..20),
            outcome,
            home_failovers: 0,
        });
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
        let cases: [(Spoiler, &str); 15] = [
            (|history| history.ending.titles.clear(), "ends as None"),
            (
                |history| history.ending.titles.get_mut("a").unwrap().0 = Some(blake3::hash(b"old")),
                "ends as Some",
            ),
            (
                |history| {
                    history.writes.get_mut("a").unwrap().push(Write { content: None, is_acknowledged: true })
                },
                "ends as Some",
            ),
            (|history| history.stale_reads.push("a".into()), "not visible"),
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
