//! `matinee status` and `matinee events`.

use std::time::Duration;

use matinee_client::{Budget, DiskState, Line, Node, NodeState, Parts, Status};
use matinee_model::{Rate, Size};

use super::findings::{Check, Finding, findings};
use crate::Options;
use crate::output::{self, columns, count, word};

#[derive(clap::Args)]
pub struct Events {
    /// Go on with new events as they happen; with --json, each is a line
    #[arg(short, long)]
    follow: bool,
}

impl Events {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let mut events = options.client()?.events(self.follow).await?;
        let mut gathered = Vec::new();
        while let Some(event) = events.next().await? {
            match (options.json, self.follow) {
                (true, false) => gathered.push(event),
                (true, true) => output::line(serde_json::to_string(&event)?)?,
                (false, _) => output::line(format_args!(
                    "{}  {:8}  {}",
                    output::date(event.time_unix_ms / 1000),
                    event.kind,
                    event.message
                ))?,
            }
        }
        output::print(options.json && !self.follow, &gathered, "")
    }
}

pub async fn status(options: &Options) -> anyhow::Result<()> {
    let status = options.client()?.status().await?;
    let heading =
        ["node", "state", "streams", "bandwidth", "storage", "replicas", "disks", "release", "line"]
            .map(String::from);
    let nodes: Vec<_> = [heading].into_iter().chain(status.nodes.iter().map(node_row)).collect();
    let mut sections = vec![columns(&summary(&status)), columns(&nodes)];
    sections.extend(parts_table(&status));
    sections.push(troubles(&status).join("\n"));
    output::print(options.json, &status, &sections.join("\n"))
}

fn summary(status: &Status) -> Vec<[String; 2]> {
    let coordinators = status.coordinators.iter().map(|member| match &member.release {
        _ if !member.up => format!("{} (down)", member.name),
        Some(release) => format!("{} ({release})", member.name),
        None => member.name.clone(),
    });
    let leader = match &status.leader {
        Some(leader) => format!("{leader}, of {}", coordinators.collect::<Vec<_>>().join(", ")),
        None => format!(
            "none: streams go on and what is here plays; the rest is {}",
            output::as_of(status.as_of_unix_s.unwrap_or(0))
        ),
    };
    let admissions = status.admissions;
    let ahead = status.ahead_s.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let ahead = ahead.map(|span| format!(", ahead {}", humantime::format_duration(span))).unwrap_or_default();
    let rows = [
        ("leader", leader),
        ("policy", format!("{}, copies {}{ahead}", status.policy, status.copies)),
        ("link", format!("{} reserved, {} flowing", reserved(status.link), Rate(status.link_used_bps))),
        (
            "library",
            format!(
                "{}, {}{}",
                count(status.titles, "title"),
                Size(status.library_bytes),
                can_lose(status.can_lose_nodes, " of the nodes")
            ),
        ),
        (
            "viewers",
            format!(
                "{} local, {} remote and {} refused under this leader",
                admissions.local, admissions.remote, admissions.refused
            ),
        ),
    ];
    // A node that has never met a leader knows nothing else.
    let known = if status.policy.is_empty() { 1 } else { rows.len() };
    rows.into_iter().take(known).map(|(label, text)| [label.into(), text]).collect()
}

fn node_row(node: &Node) -> [String; 9] {
    // A leader that has never heard from a node knows only what the catalog lists on it.
    if node.disks.is_empty() {
        let (state, used, replicas) = (state(node), Size(node.used_bytes), node.replicas);
        return [&node.name, &state, "-", "-", &used.to_string(), &replicas.to_string(), "-", "-", "-"]
            .map(String::from);
    }
    let working = node.disks.iter().filter(|disk| disk.state == DiskState::Ok).count();
    [
        node.name.clone(),
        state(node),
        node.streams.to_string(),
        reserved(node.bandwidth),
        format!("{} of {}", Size(node.used_bytes), node.storage_bytes.map_or(Size::UNLIMITED, Size)),
        node.replicas.to_string(),
        format!("{working} of {} ok{}", node.disks.len(), can_lose(node.upkeep.can_lose_disks, "")),
        node.release.clone().unwrap_or("-".into()),
        line(node.line),
    ]
}

/// Of the nodes that have parts, or viewers who read through them, if there are any.
fn parts_table(status: &Status) -> Option<String> {
    let lead =
        |lead_ms: Option<u64>| lead_ms.map_or("-".into(), |ms| output::clock(Duration::from_millis(ms)));
    let row = |node: &Node| {
        let parts: Parts = node.parts.filter(|parts| parts.used_bytes > 0 || parts.viewers > 0)?;
        Some([
            format!("  {}", node.name),
            format!("{} of {}", Size(parts.used_bytes), Size(parts.room_bytes)),
            parts.titles.to_string(),
            parts.viewers.to_string(),
            parts.safe_viewers.to_string(),
            parts.waiting_viewers.to_string(),
            lead(parts.least_lead_ms),
            lead(parts.median_lead_ms),
        ])
    };
    let heading = ["parts", "storage", "titles", "viewers", "safe", "waiting", "least lead", "median lead"];
    let rows: Vec<_> =
        [heading.map(String::from)].into_iter().chain(status.nodes.iter().filter_map(row)).collect();
    (rows.len() > 1).then(|| columns(&rows))
}

fn state(node: &Node) -> String {
    match (node.edge, node.state) {
        (false, state) => word(&state),
        (true, NodeState::Down) => "away (edge)".into(),
        (true, state) => format!("{} (edge)", word(&state)),
    }
}

fn line(line: Line) -> String {
    let figures = [
        line.rtt_ms.map(|millis| format!("{millis} ms")),
        line.measured_downlink_bps.map(|bits| Rate(bits).to_string()),
        line.quota_left_bytes.map(|bytes| format!("{} of its quota left", Size(bytes))),
    ];
    let known: Vec<_> = figures.into_iter().flatten().collect();
    if known.is_empty() { "-".into() } else { known.join(", ") }
}

/// The tables have said who is down, and what can be lost.
fn troubles(status: &Status) -> Vec<String> {
    let is_down =
        |name: &String| status.nodes.iter().any(|node| node.name == *name && node.state == NodeState::Down);
    let is_news = |finding: &Finding| match finding.check {
        Check::Reach => finding.node.as_ref().is_some_and(|name| !is_down(name)),
        Check::Disks => true,
        _ => finding.is_fault,
    };
    let mut lines: Vec<_> =
        findings(status).into_iter().filter(is_news).map(|finding| finding.to_string()).collect();
    lines.extend((!lines.is_empty()).then(|| "`matinee doctor` says what to do.".into()));
    lines
}

fn can_lose(margin: Option<u32>, what: &str) -> String {
    let amount = |margin| if margin == 0 { "none".into() } else { format!("{margin}") };
    margin.map(|margin| format!("; can lose {}{what}", amount(margin))).unwrap_or_default()
}

fn reserved(budget: Budget) -> String {
    format!("{} of {}", Rate(budget.reserved_bps), budget.capacity_bps.map_or(Rate::UNLIMITED, Rate))
}
