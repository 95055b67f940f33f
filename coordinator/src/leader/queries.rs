//! What the leader answers without changing anything.

use matinee_model::cluster::{Node, NodeId, NodeState, Title};
use matinee_model::stripe::Layout;
use matinee_model::{Size, TitleName, Version};
use matinee_proto::internal::{self, lookup_request::Key};
use matinee_proto::{Failure, Record, Wire, v1};

use super::state::{Member, State};
use crate::catalog::{Duty, Entry};

const MAX_PAGE: usize = 1000;
const MAX_RISKS: usize = 20;

impl State {
    pub fn lookup(&self, key: Key) -> Result<internal::Listing, Failure> {
        let title = match key {
            Key::Name(name) => self.record(&name.parse()?)?,
            Key::Path(path) => {
                let (path, catalog) = (path.parse::<TitleName>()?, self.group.catalog());
                let found = path.lineage().find_map(|name| catalog.titles.by_name(name.as_str()));
                found
                    .map(|entry| entry.title)
                    .filter(|title| title.name == path || title.folder.is_some())
                    .ok_or_else(|| Failure::no_title(path.as_str()))?
            }
            Key::Version(version) => {
                let entry = self.group.catalog().titles.by_version(Version::from_wire(version)?);
                entry.ok_or_else(Failure::version_gone)?.title
            }
        };
        Ok(internal::Listing { sources: self.sources(title.version), title: Some(title.to_wire()) })
    }

    pub fn info(&self, name: &TitleName) -> Result<v1::Title, Failure> {
        Ok(self.public(&self.record(name)?))
    }

    pub fn list(&self, request: &v1::ListRequest) -> Result<v1::ListResponse, Failure> {
        let size = match request.page_size as usize {
            0 => MAX_PAGE,
            size => size.min(MAX_PAGE),
        };
        let (catalog, prefix) = (self.group.catalog(), TitleName::normalize(&request.prefix));
        let is_shown = |entry: &&Entry| !entry.title.name.is_hidden_from(&prefix);
        let entries = catalog.titles.list(&prefix, &request.page_token).filter(is_shown).take(size + 1);
        let mut titles: Vec<_> = entries.map(|entry| self.public(&entry.title)).collect();

        let next_page_token = if titles.len() > size { titles[size - 1].name.clone() } else { String::new() };
        titles.truncate(size);
        Ok(v1::ListResponse { titles, next_page_token, as_of_unix_s: None })
    }

    pub fn public(&self, record: &Record) -> v1::Title {
        let cluster = self.engine.cluster();
        let replicas = cluster.title(record.version).into_iter().flat_map(|title| &title.replicas);
        let replicas = replicas.map(|replica| v1::Replica {
            node: self.name_of(replica.node).to_string(),
            state: v1::replica::State::from(replica.state).into(),
            layout: self
                .holding(record.version, replica.node)
                .map(|holding| Layout::from(holding.layout).to_string())
                .unwrap_or_default(),
        });
        let mut replicas: Vec<_> = replicas.collect();
        replicas.sort_by(|one, other| one.node.cmp(&other.node));
        v1::Title {
            copies: record.copies.unwrap_or(cluster.settings().copies).into(),
            replicas,
            ..record.to_public()
        }
    }

    pub fn status(&self) -> v1::StatusResponse {
        self.status_of(|_| true)
    }

    /// With only some of the nodes listed.
    pub fn status_of(&self, includes: impl Fn(NodeId) -> bool) -> v1::StatusResponse {
        let cluster = self.engine.cluster();
        let settings = cluster.settings();
        let in_cluster = |node: &&Node| self.members[node.id.0].duty.is_some() || node.is_reachable();
        let nodes: Vec<_> = self.ids.values().map(|&id| cluster.node(id)).filter(in_cluster).collect();

        // A cluster with fewer nodes than `copies` can do no more than keep a replica on each.
        let serving = nodes
            .iter()
            .filter(|node| !node.is_edge && self.members[node.id.0].duty != Some(Duty::Draining))
            .count();
        let wanted = |title: &Title| cluster.copies_of(title).min(serving).max(1);
        let short = cluster.short(None).filter_map(|(_, version)| cluster.title(version));
        let short = short.map(|title| (cluster.sources(title).filter(|node| !node.is_edge).count(), title));
        let mut at_risk = short.filter(|&(sources, title)| sources < wanted(title));
        let risk = |(sources, title): (usize, &Title)| v1::Risk {
            title: self.title_name(title.version),
            replicas: sources as u32,
            copies: wanted(title) as u32,
        };
        let worst: Vec<_> = at_risk.by_ref().take(MAX_RISKS).map(risk).collect();

        v1::StatusResponse {
            leader: Some(self.group.name.to_string()),
            policy: settings.policy.to_string(),
            copies: settings.copies.into(),
            early_acceptance: settings.early_acceptance.0,
            repair_after_s: settings.repair_after.as_secs_f64(),
            ahead_s: Some(settings.ahead.as_secs_f64()),
            link: Some(cluster.link().into()),
            link_used_bps: self
                .node_ids()
                .filter_map(|node| self.session(node))
                .map(|session| session.sending.0)
                .sum(),
            nodes: nodes.iter().filter(|node| includes(node.id)).map(|node| self.node_status(node)).collect(),
            coordinators: self.group.statuses(),
            titles: cluster.titles().len() as u64,
            library_bytes: u64::try_from(cluster.totals().library_bytes).unwrap_or(u64::MAX),
            titles_at_risk: (worst.len() + at_risk.count()) as u64,
            at_risk: worst,
            admissions: Some(self.admissions),
            as_of_unix_s: None,
            can_lose_nodes: cluster.can_lose_nodes().map(|count| count as u32),
        }
    }

    pub fn node_status(&self, node: &Node) -> v1::NodeStatus {
        let member @ Member { condition, .. } = &self.members[node.id.0];
        let state = match node.state {
            NodeState::Up => v1::node_status::State::Up,
            NodeState::Draining => v1::node_status::State::Draining,
            NodeState::Down { .. } => v1::node_status::State::Down,
        };
        let line_rules = self.group.catalog().sites.line_of(&node.name).cloned();
        let quota = line_rules.as_ref().and_then(|rules| rules.quota.as_ref()?.parse().ok());
        let quota_left_bytes =
            quota.filter(|_| member.usage.is_some()).map(|quota| member.meter().left_bytes(quota));
        v1::NodeStatus {
            name: node.name.to_string(),
            state: state.into(),
            streams: node.streams,
            copies_in: if node.is_reachable() { node.unfinished } else { 0 },
            bandwidth: Some((&node.bandwidth).into()),
            uplink: Some((&node.uplink).into()),
            downlink: Some((&node.downlink).into()),
            storage_bytes: Some(condition.storage_bytes).filter(|&bytes| Size(bytes) != Size::UNLIMITED),
            used_bytes: if node.is_reachable() { condition.used_bytes } else { node.used.0 },
            replicas: node.titles.len() as u64,
            upkeep: condition.upkeep.clone(),
            disks: condition.disks.clone(),
            url: member.url.clone(),
            line: Some(v1::Line { quota_left_bytes, ..condition.line.unwrap_or_default() }),
            line_rules,
            edge: node.is_edge,
            release: member.release.clone(),
            clock_offset_s: member.clock_offset_s,
            parts: self.session(node.id).and_then(|session| session.parts),
            unreachable_at: member.is_out_of_reach.then(|| member.address.clone()),
        }
    }

    fn record(&self, name: &TitleName) -> Result<Record, Failure> {
        let entry = self.group.catalog().titles.by_name(name.as_str());
        Ok(entry.ok_or_else(|| Failure::no_title(name.as_str()))?.title)
    }
}
