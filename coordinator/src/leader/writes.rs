//! The changes that clients ask for. Each is answered only when every node in touch has seen it.

use std::time::Duration;

use bytes::Bytes;
use matinee_model::cluster::{Node, NodeId, Settings};
use matinee_model::engine::Upload;
use matinee_model::stripe::Layout;
use matinee_model::{MemberName, Rate, Size, Version};
use matinee_proto::internal::holding::State as Held;
use matinee_proto::internal::{self, command};
use matinee_proto::v1::change_quorum_request::Change;
use matinee_proto::v1::drain_request::Step;
use matinee_proto::v1::set_request::Link;
use matinee_proto::{Failure, Record, Wire, check_copies, v1};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Leader;
use super::notices::Notice;
use super::roster::Unaware;
use super::state::{Receipt, State};
use crate::catalog::{Duty, Entry, Outcome, node_record};

/// Longer than it takes to find that a silent node is down.
const NODE_PATIENCE: Duration = Duration::from_secs(5);
const NODE_TRIPS: u32 = 8;

/// A command, and what to do once it has been applied.
pub(super) type Proposal = (command::Kind, Receipt);

impl Leader {
    /// It fails unless the name has the version that it `replaces`, if that is given.
    pub async fn commit(&self, mut entry: Entry, replaces: Option<Bytes>) -> Result<v1::Title, Failure> {
        let version = entry.title.version;
        self.settled().await?.update(|state| state.date(&mut entry.title));

        // The holders' reports travel apart from this call, and may come after it.
        self.wait_for_nodes(|state| state.check_stored(&entry).is_ok()).await;
        let touched = self.submit(|state| state.publication(&entry, replaces)).await?;

        self.wait_until_known(&touched).await;
        Ok(self.read(|state| {
            let published = state.group.catalog().titles.by_version(version);
            state.public(&published.map_or(entry.title, |entry| entry.title))
        }))
    }

    pub async fn set(&self, request: v1::SetRequest) -> Result<(), Failure> {
        self.submit(|state| state.new_settings(request)).await?;
        self.update(State::send_roster);
        Ok(())
    }

    pub async fn drain(&self, request: v1::DrainRequest) -> Result<(), Failure> {
        self.settled()
            .await?
            .submit(|state| state.drain_step(&request.node.parse()?, request.step()))
            .await
            .map(drop)
    }

    /// Returns once the nodes' conditions show the work to be done.
    pub async fn scrub(&self, name: &str) -> Result<(), Failure> {
        let order = rand::random();
        let nodes = self.settled().await?.update(|state| {
            let nodes = match name {
                "" => state.node_ids().filter(|&node| state.session(node).is_some()).collect(),
                name => vec![state.find(&name.parse()?)?],
            };
            if nodes.iter().any(|&node| state.session(node).is_none()) {
                return Err(Failure::Conflict(format!("{name} is down")));
            }
            nodes.iter().for_each(|&node| state.order(node, internal::order::Kind::Scrub(order)));
            Ok(nodes)
        })?;
        let has_begun =
            |state: &State| nodes.iter().all(|node| state.members[node.0].condition.scrub_order == order);
        let begun = self.wait_for_nodes(has_begun).await;
        begun.then_some(()).ok_or_else(|| Failure::Unavailable("a node did not answer".into()))
    }

    pub async fn change_quorum(&self, request: v1::ChangeQuorumRequest) -> Result<(), Failure> {
        let (name, group) = (request.coordinator.parse()?, self.read(|state| state.group.clone()));
        let news = match request.change {
            Some(Change::AddAt(address)) => group.add_voter(&name, address).await.map(|()| "has joined")?,
            Some(Change::Remove(true)) => group.remove_voter(&name).await.map(|()| "has left")?,
            _ => return Err(Failure::malformed("the change")),
        };
        self.update(|state| {
            state.notify(Notice::new("quorum", format!("{name} {news} the coordinators")));
            state.unaware = Unaware::Everybody;
            state.send_roster();
        });
        Ok(())
    }

    /// Says whether `condition` came true in the time that any node that is up needs to report.
    pub(super) async fn wait_for_nodes(&self, condition: impl Fn(&State) -> bool) -> bool {
        let patience = self.read(State::farthest_node).allow(NODE_PATIENCE, NODE_TRIPS);
        timeout(patience, self.when(condition)).await.unwrap_or(false)
    }

    /// Writes the command that `decide` arrives at, and waits until it has been applied.
    pub(super) async fn submit(&self, decide: impl FnOnce(&State) -> Result<Proposal, Failure>) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        self.update(|state| {
            let (command, receipt) = decide(state)?;
            state.propose(command, Receipt { reply: Some(reply), ..receipt });
            Ok::<_, Failure>(())
        })?;
        let unknown =
            "the leader lost its majority, so the change may or may not have been made; check, and try again";
        outcome.await.map_err(|_| Failure::Unavailable(unknown.into()))?
    }
}

pub(super) fn announced(command: command::Kind, notice: Notice) -> Proposal {
    (command, Receipt { notice: Some(notice), ..Receipt::default() })
}

fn millis(seconds: f64, what: &str) -> Result<u64, Failure> {
    let span = Duration::try_from_secs_f64(seconds).map_err(|_| Failure::malformed(what))?;
    Ok(span.as_millis().try_into().unwrap_or(u64::MAX))
}

impl State {
    pub fn place(&mut self, request: internal::PlaceRequest) -> Result<Vec<String>, Failure> {
        self.group.catalog().check_name(&request.name.parse()?)?;
        let first = Some(&request.first)
            .filter(|name| !name.is_empty())
            .map(|name| self.find(&name.parse()?))
            .transpose()?;
        if first.is_some_and(|first| self.engine.cluster().node(first).is_edge) {
            return Err(Failure::Conflict(format!(
                "{} is an edge, which holds no required copies; choose another node",
                request.first
            )));
        }
        if first.is_some_and(|first| !self.engine.cluster().node(first).is_up()) {
            return Err(Failure::Conflict(format!(
                "{} is down or draining; choose another node",
                request.first
            )));
        }

        let entry = request.entry.parse()?;
        let upload = Upload {
            size: Size(request.size_bytes),
            copies: request.copies.map(check_copies).transpose()?,
            first,
            entry: self.find(&entry)?,
            avoid: request.avoid.iter().filter_map(|name| self.find(&name.parse().ok()?).ok()).collect(),
        };
        self.check_enough_up(upload.copies)?;
        let placed = self
            .engine
            .place(self.now(), &upload)
            .inspect_err(|refusal| self.notify_no_room(request.name, &entry, refusal));
        Ok(placed?.into_iter().map(|node| self.name_of(node).to_string()).collect())
    }

    /// An acknowledged upload is on `copies` nodes, or on all if the cluster has fewer. Nodes that are
    /// down still count, or an outage would quietly lower what an acknowledgement means. Edges never do.
    fn check_enough_up(&self, copies: Option<u8>) -> Result<(), Failure> {
        let cluster = self.engine.cluster();
        let is_serving =
            |node: &&Node| self.members[node.id.0].duty.is_some_and(|duty| duty != Duty::Draining);
        let serving = cluster.nodes().iter().filter(|node| !node.is_edge).filter(is_serving).count();
        let wanted = usize::from(copies.unwrap_or(cluster.settings().copies)).min(serving).max(1);
        let up = cluster.nodes().iter().filter(|node| node.keeps_copies()).count();
        if (serving, up) == (0, 0) && cluster.nodes().iter().any(|node| node.is_edge) {
            return Err(Failure::Conflict(
                "every node in service is an edge, and edges hold no required copies; start a node without --edge".into(),
            ));
        }
        if up < wanted {
            let advice = "bring the others back, or put with fewer --copies";
            return Err(Failure::Conflict(format!(
                "the title needs {wanted} copies and only {up} of the nodes can take one; {advice}"
            )));
        }
        Ok(())
    }

    /// A cache asks whether a name has changed since a date, which counts whole seconds. So a title is dated later than
    /// any that has had its name.
    fn date(&mut self, title: &mut Record) {
        let present = self.group.catalog().titles.by_name(title.name.as_str());
        let latest =
            self.latest_dates.get(&title.name).copied().max(present.map(|entry| entry.title.created_unix_s));
        // A clock that was far ahead is not followed.
        if let Some(latest) = latest.filter(|latest| latest.saturating_sub(title.created_unix_s) < 3600) {
            title.created_unix_s = title.created_unix_s.max(latest.saturating_add(1));
        }
        self.latest_dates.insert(title.name.clone(), title.created_unix_s);
    }

    pub(super) fn find(&self, name: &MemberName) -> Result<NodeId, Failure> {
        let id =
            self.ids.get(name).filter(|id| self.members[id.0].duty.is_some() || self.session(**id).is_some());
        id.copied().ok_or_else(|| {
            Failure::Invalid(format!("there is no node named {name}; `matinee status` lists them"))
        })
    }

    /// An upload is committed only while every holder is known to be waiting for that. Once one has
    /// reported it orphaned, it may have been told to remove it.
    fn check_stored(&self, entry: &Entry) -> Result<Vec<NodeId>, Failure> {
        let version = entry.title.version;
        if self.engine.cluster().title(version).is_some() {
            return Ok(Vec::new());
        }
        let stored = |name: &MemberName| {
            let waits = |&node: &NodeId| {
                self.holding(version, node).is_some_and(|holding| holding.state == Held::Stored)
            };
            let node = self.ids.get(name).copied().filter(|node| self.is_settled && waits(node));
            node.ok_or_else(|| {
                Failure::Conflict(format!("{name} went down during the upload; put the title again"))
            })
        };
        entry.holders.iter().map(stored).collect()
    }

    fn publication(&self, entry: &Entry, replaces: Option<Bytes>) -> Result<Proposal, Failure> {
        let title = &entry.title;
        if title.attributes.as_ref().is_some_and(|own| !own.etag.is_empty() || !own.headers.is_empty()) {
            self.check_can_keep(title.headers())?;
        }
        // Release 0.1.0 cannot read the record of a title whose layout it does not know.
        if title.layout == Some(Layout::DoubleParity) {
            let feature = "a title's own `double-parity`";
            self.check_all_upgraded(feature)?;
            self.node_ids().try_for_each(|node| self.check_stands_alone(node, feature))?;
        }
        let replicas: Vec<_> =
            self.check_stored(entry)?.into_iter().map(|node| (title.version, node)).collect();
        let holders: Vec<_> = entry.holders.iter().map(MemberName::as_str).collect();
        let message = format!(
            "put {:?}, {} at {}, on {}",
            title.name.as_str(),
            title.size,
            title.rate,
            holders.join(" and ")
        );
        let notice =
            (!replicas.is_empty()).then(|| Notice::new("put", message).about(title.name.to_string()));
        Ok((
            command::Kind::Publish(internal::CatalogEntry { replaces, ..entry.to_wire() }),
            Receipt { replicas, notice, reply: None },
        ))
    }

    fn new_settings(&self, request: v1::SetRequest) -> Result<Proposal, Failure> {
        // A node of release 0.1.0 drops a setting that it does not know, and passes on what is left.
        if request == v1::SetRequest::default() {
            return Err(Failure::Conflict(
                "the node that was asked runs an earlier release, which lacks this setting; upgrade it, or ask another".into(),
            ));
        }

        // Build on a change that is still on its way to the log, or this one would undo it.
        let mut form = self.proposed_settings.to_wire();
        match request.link {
            Some(Link::LinkBps(rate)) => form.link_bps = rate,
            Some(Link::LinkUnlimited(true)) => form.link_bps = Rate::UNLIMITED.0,
            Some(Link::LinkUnlimited(false)) | None => {}
        }
        form.policy = request.policy.unwrap_or(form.policy);
        form.copies = request.copies.unwrap_or(form.copies);
        form.early_acceptance = request.early_acceptance.unwrap_or(form.early_acceptance);
        if let Some(seconds) = request.repair_after_s {
            form.repair_after_ms = millis(seconds, "the time before repair")?;
        }
        if let Some(seconds) = request.ahead_s {
            form.ahead_ms = Some(millis(seconds, "the time to fetch ahead")?);
            self.check_all_upgraded("`set ahead`")?;
        }

        let settings @ Settings { link, policy, copies, early_acceptance, repair_after, ahead } =
            Settings::from_wire(form)?;
        let message = format!(
            "set link {link}, policy {policy}, copies {copies}, early acceptance {early_acceptance}, repair after {repair_after:?}, ahead {ahead:?}"
        );
        Ok(announced(command::Kind::Configure(settings.to_wire()), Notice::new("set", message)))
    }

    /// A title that cannot be copied from `node`, or from anywhere else.
    fn last_remains_on(&self, node: NodeId) -> Option<Version> {
        let holdings = self.session(node)?.holdings.iter();
        let ailing = holdings.filter(|(_, holding)| holding.state == Held::Stranded || holding.in_doubt);
        let mut titles = ailing.filter_map(|(&version, _)| self.engine.cluster().title(version));
        Some(
            titles
                .find(|title| !title.replicas.iter().any(|replica| title.is_sound_on(replica.node)))?
                .version,
        )
    }

    fn drain_step(&self, name: &MemberName, step: Step) -> Result<Proposal, Failure> {
        let node = self.find(name)?;
        let enroll = |duty| command::Kind::Enroll(node_record(name, duty));
        let (command, news) = match step {
            Step::Start => {
                if let Err(stranded) = self.engine.check_drain(node) {
                    return Err(Failure::Conflict(format!(
                        "{:?} would be lost: no other node that is up, edges aside, has it or has room for it; add a node or remove titles",
                        self.title_name(stranded)
                    )));
                }
                if let Some(version) = self.last_remains_on(node) {
                    return Err(Failure::Conflict(format!(
                        "{name} has all that is left of {:?}, and that is damaged; bring back any disk that is missing, wait for the scrub, or put or remove the title",
                        self.title_name(version)
                    )));
                }
                (enroll(Duty::Draining), "is draining")
            }
            Step::Cancel => (enroll(Duty::Filling), "is back in service"),
            Step::Forget if self.session(node).is_some() => {
                return Err(Failure::Conflict(format!(
                    "{name} is still running; drain it and stop it first"
                )));
            }
            Step::Forget => (command::Kind::ForgetNode(name.to_string()), "has left the cluster"),
        };
        Ok(announced(command, Notice::new("node", format!("{name} {news}")).at(name)))
    }
}
