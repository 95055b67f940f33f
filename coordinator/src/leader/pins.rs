//! Making pins and taking them away. The sites fill them by themselves.

use matinee_model::cluster::NodeId;
use matinee_model::{Limit, Refusal, TitleName};
use matinee_proto::internal::{self, command};
use matinee_proto::{Failure, v1};

use super::Leader;
use super::notices::Notice;
use super::outlook::Survey;
use super::state::State;
use super::writes::{Proposal, announced};

/// Each node is sent its own whenever one changes, and each of its replicas is checked against them.
const MAX_PINS: usize = 10_000;

impl Leader {
    pub async fn pin(&self, request: v1::PinRequest) -> Result<v1::PinResponse, Failure> {
        let prefix = read_prefix(&request.prefix)?;
        let nodes = self.settled().await?.read(|state| state.nodes_to_pin_at(&request))?;
        self.submit(|state| state.new_pin(&prefix, &nodes, &request)).await?;

        self.read(|state| {
            let outlooks = Survey::new(state).outlooks()?;
            let mut response = v1::PinResponse::default();
            for outlook in outlooks.iter().filter(|outlook| nodes.contains(&outlook.node)) {
                response.pins.extend(outlook.statuses().filter(|status| status.prefix == prefix));
                response.warnings.extend(outlook.warnings());
            }
            if response.pins.first().is_some_and(|pin| pin.titles == 0) {
                response.warnings.push(format!("no title begins with {prefix:?} yet"));
            }
            Ok(response)
        })
    }

    pub async fn unpin(&self, request: v1::UnpinRequest) -> Result<(), Failure> {
        let prefix = read_prefix(&request.prefix)?;
        self.settled().await?.submit(|state| state.removal_of_pin(&prefix, &request.nodes)).await.map(drop)
    }
}

fn read_prefix(text: &str) -> Result<String, Failure> {
    let prefix = TitleName::normalize(text);
    // It is one if some name could begin with it.
    let longer = if prefix.len() < TitleName::MAX_BYTES { format!("{prefix}x") } else { prefix.clone() };
    let advice = "write it like lessons/week-1/, or as \"\" for every title";
    longer
        .parse::<TitleName>()
        .map_err(|_| Failure::Invalid(format!("no name can begin with {text:?}; {advice}")))?;
    Ok(prefix)
}

impl State {
    pub fn pins(&self) -> Result<v1::PinsResponse, Failure> {
        let outlooks = Survey::new(self).outlooks()?;
        Ok(v1::PinsResponse { pins: outlooks.iter().flat_map(|outlook| outlook.statuses()).collect() })
    }

    /// In the order of their names.
    pub fn enrolled(&self) -> impl Iterator<Item = NodeId> {
        self.ids.values().copied().filter(|node| self.members[node.0].duty.is_some())
    }

    fn nodes_to_pin_at(&self, request: &v1::PinRequest) -> Result<Vec<NodeId>, Failure> {
        match (request.all, &request.nodes[..]) {
            (true, []) => Ok(self.enrolled().collect()),
            (false, names @ [_, ..]) => names.iter().map(|name| self.find(&name.parse()?)).collect(),
            _ => Err(Failure::Invalid("a pin is either at some nodes or at all of them".into())),
        }
    }

    fn new_pin(&self, prefix: &str, nodes: &[NodeId], request: &v1::PinRequest) -> Result<Proposal, Failure> {
        self.check_all_upgraded("`pin`")?;
        let mut survey = Survey::new(self);
        for &node in nodes {
            self.check_stands_alone(node, "`pin`")?;
            if let Some((needed, spare)) = survey.lack_of_room(node, prefix) {
                let node = Some(self.name_of(node).clone());
                return Err(Refusal { limit: Limit::Storage, node, needed, spare }.into());
            }
        }

        let catalog = self.group.catalog();
        let names: Vec<_> = nodes.iter().map(|&node| self.name_of(node).to_string()).collect();
        let pin_at = |node| internal::PinRecord { prefix: prefix.into(), node, by_unix_s: request.by_unix_s };
        let change = match request.all {
            true => internal::PinChange {
                removed: catalog.sites.pins().filter(|pin| pin.prefix == prefix).collect(),
                added: vec![pin_at(String::new())],
            },
            false => internal::PinChange {
                removed: Vec::new(),
                added: names.iter().cloned().map(pin_at).collect(),
            },
        };
        if catalog.sites.pins().len() + change.added.len() > MAX_PINS {
            return Err(Failure::Conflict(format!(
                "the limit is {MAX_PINS} pins; pin shorter prefixes, or unpin some"
            )));
        }

        let place = if request.all { "every node".into() } else { names.join(", ") };
        Ok(announced(
            command::Kind::ChangePins(change),
            Notice::new("pin", format!("pinned {prefix:?} at {place}")),
        ))
    }

    /// With no `names` it goes everywhere. Where it was at every node, it stays at the others that there are now.
    fn removal_of_pin(&self, prefix: &str, names: &[String]) -> Result<Proposal, Failure> {
        let present: Vec<_> = self.group.catalog().sites.pins().filter(|pin| pin.prefix == prefix).collect();
        let has_own = |name: &String| present.iter().any(|pin| pin.node == *name);
        let everywhere = present.iter().find(|pin| pin.node.is_empty());
        for name in names {
            self.find(&name.parse()?)?;
        }
        let lacking = names.iter().find(|name| everywhere.is_none() && !has_own(name));
        if present.is_empty() || lacking.is_some() {
            let place = lacking.map_or("anywhere".into(), |name| format!("at {name}"));
            return Err(Failure::Conflict(format!(
                "{prefix:?} is not pinned {place}; `matinee pins` lists what is"
            )));
        }

        let goes = |node: &String| names.is_empty() || node.is_empty() || names.contains(node);
        let others = self.enrolled().map(|node| self.name_of(node).to_string());
        let others = others.filter(|node| !goes(node) && !has_own(node));
        let added =
            others.filter_map(|node| Some(internal::PinRecord { node, ..everywhere?.clone() })).collect();
        let removed = present.iter().filter(|pin| goes(&pin.node)).cloned().collect();

        let place = if names.is_empty() { "every node".into() } else { names.join(", ") };
        let notice = Notice::new("pin", format!("unpinned {prefix:?} at {place}"));
        Ok(announced(command::Kind::ChangePins(internal::PinChange { removed, added }), notice))
    }
}
