//! Telling each site of its pins and the rules of its line, and changing those rules. The site applies them by its own
//! clock, and reports what they allow.

use jiff::tz::TimeZone;
use matinee_model::MemberName;
use matinee_model::cluster::NodeId;
use matinee_proto::internal::{self, command, order};
use matinee_proto::site::read_rules;
use matinee_proto::{Failure, v1};

use super::Leader;
use super::notices::Notice;
use super::state::State;
use super::writes::{Proposal, announced};

impl Leader {
    pub async fn set_line(&self, request: v1::SetLineRequest) -> Result<v1::LineRules, Failure> {
        let (name, changes) = (request.node.parse()?, request.rules.unwrap_or_default());
        self.settled().await?.read(|state| state.find(&name))?;
        if changes != v1::LineRules::default() {
            self.submit(|state| state.new_line(&name, changes)).await?;
        }
        Ok(self.read(|state| state.group.catalog().sites.line_of(&name).cloned().unwrap_or_default()))
    }
}

impl State {
    pub fn follow_sites(&mut self) {
        let revision = self.group.catalog().sites.revision;
        if std::mem::replace(&mut self.sites_revision, revision) != revision {
            self.node_ids().for_each(|node| self.follow_site(node));
        }
    }

    /// Sends a node its rules if its session has not had them, and keeps the policy off what they pin.
    pub fn follow_site(&mut self, node: NodeId) {
        let rules = self.group.catalog().sites.rules_of(self.name_of(node));
        let member = &mut self.members[node.0];
        let Some(session) = member.session.as_mut().filter(|session| session.rules.as_ref() != Some(&rules))
        else {
            return;
        };
        session.rules = Some(rules.clone());
        let (pins, stands_alone) = (rules.read_pins(), session.stands_alone);
        if std::mem::replace(&mut member.pins, pins) != member.pins {
            for version in self.engine.cluster().node(node).titles.clone() {
                self.reconcile_replica(version, node);
            }
        }
        if stands_alone {
            self.order(node, order::Kind::Site(rules));
        }
    }

    /// Refuses `feature` by name if the node is known to run a release that lacks it.
    pub fn check_stands_alone(&self, node: NodeId, feature: &str) -> Result<(), Failure> {
        match self.session(node).is_none_or(|session| session.stands_alone) {
            true => Ok(()),
            false => Err(Failure::Conflict(format!(
                "{feature} needs {} to be upgraded, and it runs an earlier release",
                self.name_of(node)
            ))),
        }
    }

    fn new_line(&self, name: &MemberName, mut changes: v1::LineRules) -> Result<Proposal, Failure> {
        self.check_all_upgraded("`line`")?;
        self.check_stands_alone(self.find(name)?, "`line`")?;

        let mut news = Vec::new();
        for (rule, text) in
            changes.each_mut().into_iter().filter_map(|(rule, text)| Some((rule, text.as_mut()?)))
        {
            // An empty one is as likely a variable that was never set.
            if text.trim().is_empty() {
                return Err(Failure::Invalid(format!("the {rule} is empty; to take it away, write none")));
            }
            *text = text.split_whitespace().collect::<Vec<_>>().join(" ");
            news.push(format!("{rule} {text}"));
            if text.eq_ignore_ascii_case("none") {
                text.clear();
            }
        }
        read_rules(&changes, TimeZone::UTC)?;

        let notice = Notice::new("line", format!("set the line of {name}: {}", news.join(", "))).at(name);
        let record = internal::LineRecord { node: name.to_string(), rules: Some(changes) };
        Ok(announced(command::Kind::SetLine(record), notice))
    }
}
