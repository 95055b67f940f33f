//! What is wrong with a cluster, by its status, and what to do about each thing.

use matinee_client::{Disk, DiskState, Node, NodeState, Status};
use matinee_model::{Rate, Size};
use serde::Serialize;

use crate::output::{count, word};

/// Signed addresses, timetables and quotas go by the clock.
const MOST_CLOCK_OFFSET_S: u64 = 30;
const LEAST_FREE_SHARE: f64 = 0.05;

#[derive(Serialize)]
pub struct Finding {
    /// `None` for the cluster as a whole.
    pub node: Option<String>,
    pub check: Check,
    /// Something is lost or out of service, as against merely worth knowing.
    pub is_fault: bool,
    pub problem: String,
    pub advice: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Check {
    Disks,
    Room,
    Clock,
    Line,
    Reach,
    Releases,
    Copies,
}

impl Check {
    pub const ALL: [Self; 7] =
        [Self::Disks, Self::Room, Self::Clock, Self::Line, Self::Reach, Self::Releases, Self::Copies];

    fn fault(self, problem: impl Into<String>, advice: impl Into<String>) -> Finding {
        Finding { node: None, check: self, is_fault: true, problem: problem.into(), advice: advice.into() }
    }

    fn warning(self, problem: impl Into<String>, advice: impl Into<String>) -> Finding {
        Finding { is_fault: false, ..self.fault(problem, advice) }
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.node.iter().try_for_each(|node| write!(formatter, "{node}: "))?;
        formatter.write_str(&self.problem)
    }
}

pub fn findings(status: &Status) -> Vec<Finding> {
    let of_node = |node: &Node| {
        let found =
            match node.state {
                NodeState::Down if node.edge => vec![
                    Check::Reach
                        .warning("it is away", "an edge may be; to check it meanwhile, run this at its site"),
                ],
                NodeState::Down => vec![Check::Reach.fault(
                    "it is down",
                    "see that it runs and reaches a coordinator's port, and read its log",
                )],
                _ => [disks(node), site(node, status)].into_iter().flatten().collect(),
            };
        let name = node.name.clone();
        found.into_iter().map(move |finding| Finding { node: Some(name.clone()), ..finding })
    };
    status.nodes.iter().flat_map(of_node).chain(cluster(status)).collect()
}

fn disks(node: &Node) -> Vec<Finding> {
    let (name, upkeep) = (&node.name, &node.upkeep);
    let of_disk = |Disk { path, state, note, .. }: &Disk| {
        let problem = format!(
            "the disk {path:?} is {}{}",
            word(state),
            note.as_ref().map(|note| format!(": {note}")).unwrap_or_default()
        );
        let replace = format!("mount a new one there, and run `matinee disk replace {name} {path:?}`");
        match (state, note) {
            (DiskState::Ok, _) => None,
            (DiskState::Rebuilding, _) => Some(Check::Disks.warning(problem, "wait for it to finish")),
            (DiskState::Missing, Some(_)) => Some(Check::Disks.fault(
                problem,
                format!(
                    "correct the --disk and restart, or run `matinee disk add {name} {path:?}` if it is meant"
                ),
            )),
            (DiskState::Missing, None) => Some(
                Check::Disks
                    .fault(problem, format!("mount it, and it is taken up; if it is dead, {replace}")),
            ),
            _ => {
                Some(Check::Disks.fault(
                    problem,
                    format!("check its cable and the kernel's log; if it is dead, {replace}"),
                ))
            }
        }
    };
    let mut found: Vec<_> = node.disks.iter().filter_map(of_disk).collect();

    found.extend(upkeep.damaged.iter().map(|title| {
        Check::Disks.fault(format!("{title:?} is damaged, and nothing can repair it"), "put it again")
    }));
    found.extend((upkeep.stranded > 0).then(|| {
        let problem =
            format!("{} cannot be read, with too many disks lost", count(upkeep.stranded, "replica"));
        Check::Disks
            .fault(problem, "bring a disk back, or leave the line up while the lost blocks are fetched")
    }));
    found.extend((upkeep.degraded > 0).then(|| {
        Check::Disks.warning(
            format!("{} to rebuild", count(upkeep.degraded, "replica")),
            "if that does not fall, add a disk or delete titles",
        )
    }));
    found.extend((upkeep.to_scrub > 0).then(|| {
        Check::Disks
            .warning(format!("{} to scrub", count(upkeep.to_scrub, "replica")), "wait for it to finish")
    }));
    found.extend((upkeep.sharing_disks > 0).then(|| {
        Check::Disks.warning(
            format!(
                "{} of its disks share a file system with another, and would be lost together",
                upkeep.sharing_disks
            ),
            "see that each disk is mounted at its folder, or rely on other nodes' copies",
        )
    }));
    found.extend((upkeep.can_lose_disks == Some(0) && upkeep.degraded + upkeep.stranded == 0).then(|| {
        Check::Copies.warning(
            "it can lose no disk",
            "give it two or more and a --layout other than segment, or rely on other nodes' copies",
        )
    }));
    found
}

fn site(node: &Node, status: &Status) -> Vec<Finding> {
    let (name, mut found) = (&node.name, Vec::new());
    let is_full = |&storage: &u64| {
        node.used_bytes > 0 && node.used_bytes as f64 > (1.0 - LEAST_FREE_SHARE) * storage as f64
    };
    found.extend(node.storage_bytes.filter(is_full).map(|storage| {
        let problem = format!("{} of its {} are taken", Size(node.used_bytes), Size(storage));
        Check::Room.warning(
            problem,
            format!(
                "spare replicas give way by themselves; for more room, run `matinee disk add {name} DIR`"
            ),
        )
    }));

    found.extend(node.clock_offset_s.filter(|offset| offset.unsigned_abs() > MOST_CLOCK_OFFSET_S).map(
        |offset| {
            let problem = format!(
                "its clock is {} s {} the leader's",
                offset.unsigned_abs(),
                if offset > 0 { "ahead of" } else { "behind" }
            );
            Check::Clock
                .fault(problem, "run NTP on both, or signed addresses and timetables will be off by as much")
        },
    ));

    let waiting = node.parts.map(|parts| parts.waiting_viewers).filter(|&viewers| viewers > 0);
    found.extend(waiting.map(|viewers| {
        let problem = format!("{} waiting for a source or a grant", count(viewers.into(), "viewer"));
        Check::Line.fault(problem, "`matinee events` says what is full or out of reach")
    }));
    found.extend((node.line.quota_left_bytes == Some(0)).then(|| {
        Check::Line.warning(
            "its quota is used up",
            format!("wait for the next period, or raise it with `matinee line {name} --quota`"),
        )
    }));
    let granted = node.downlink.capacity_bps.into_iter().chain(status.link.capacity_bps).min();
    let measured = node
        .line
        .measured_downlink_bps
        .filter(|&measured| granted.is_none_or(|granted| measured < granted / 10 * 8));
    found.extend(measured.map(|measured| {
        let problem = format!(
            "its line carried {} when it was last full, and more may be granted on it",
            Rate(measured)
        );
        Check::Line.warning(
            problem,
            format!("if that lasts, run `matinee line {name} --downlink RATE` with a tenth less"),
        )
    }));

    found.extend(node.unreachable_at.as_ref().map(|address| {
        Check::Reach.fault(
            format!("no other node reaches it at {address:?}"),
            "check its --advertise and its firewall, or make it an --edge",
        )
    }));
    found
}

fn cluster(status: &Status) -> Vec<Finding> {
    let mut found = Vec::new();
    if status.leader.is_none() {
        found.push(Check::Reach.fault(
            "the node that was asked reaches no leader",
            "check its line, and that more than half of the coordinators run",
        ));
    }
    let down = status.coordinators.iter().filter(|member| status.leader.is_some() && !member.up);
    found.extend(down.map(|member| {
        Check::Reach.fault(
            format!("the coordinator {} is down", member.name),
            "start it, or replace it with `matinee quorum`",
        )
    }));

    if let Some(capacity) = status.link.capacity_bps.filter(|&capacity| capacity < status.link.reserved_bps) {
        let problem = format!(
            "The link is over by {}, and takes no new streams until enough have ended.",
            Rate(status.link.reserved_bps - capacity)
        );
        found.push(Check::Line.fault(problem, "wait, or raise it with `matinee set link`"));
    }

    let of_nodes = status.nodes.iter().map(|node| (&node.name, &node.release));
    let members = of_nodes.chain(status.coordinators.iter().map(|member| (&member.name, &member.release)));
    let mut releases = std::collections::BTreeMap::<_, Vec<_>>::new();
    members.for_each(|(name, release)| {
        release.iter().for_each(|release| releases.entry(release).or_default().push(name.as_str()))
    });
    if releases.len() > 1 {
        let each: Vec<_> =
            releases.iter().map(|(release, names)| format!("{release} on {}", names.join(", "))).collect();
        found.push(Check::Releases.warning(
            format!("releases differ: {}", each.join("; ")),
            "upgrade the coordinators, and then the nodes, one at a time",
        ));
    }

    let advice = "bring its nodes back; repair copies it meanwhile, where there is room";
    let risks = status
        .at_risk
        .iter()
        .map(|risk| format!("at risk: {:?} has {} of its {} copies", risk.title, risk.replicas, risk.copies));
    let unnamed = status.titles_at_risk.saturating_sub(status.at_risk.len() as u64);
    let risks = risks.chain((unnamed > 0).then(|| format!("at risk: {unnamed} more titles")));
    found.extend(risks.map(|problem| Check::Copies.fault(problem, advice)));
    found.extend((status.can_lose_nodes == Some(0) && status.titles_at_risk == 0).then(|| {
        Check::Copies.warning("the cluster can lose no node", "with two or more that are not edges, run `matinee set copies 2`, and put no title with --copies 1")
    }));
    found
}
