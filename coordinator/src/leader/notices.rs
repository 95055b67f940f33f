//! The wording of events.

use matinee_model::cluster::{NodeId, Purpose};
use matinee_model::engine::Request;
use matinee_model::policy::{Action, Reason};
use matinee_model::{MemberName, Refusal, Size, Version};
use matinee_proto::internal::holding;
use matinee_proto::v1;

use super::state::State;

/// An event that has not yet been given its time.
pub struct Notice(v1::Event);

impl Notice {
    pub fn new(kind: &str, message: String) -> Self {
        Self(v1::Event { kind: kind.into(), message, ..Default::default() })
    }

    pub fn about(self, title: String) -> Self {
        Self(v1::Event { title, ..self.0 })
    }

    pub fn at(self, node: &MemberName) -> Self {
        Self(v1::Event { node: node.to_string(), ..self.0 })
    }

    fn fed_by(self, source: &MemberName) -> Self {
        Self(v1::Event { source: source.to_string(), ..self.0 })
    }

    /// Adds the rule and its figures, to the message too.
    fn because(mut self, reason: &Reason) -> Self {
        let figure = |&(name, value): &(&str, f64)| match name.strip_suffix("_bytes") {
            Some(name) => format!(", {} {}", name.replace('_', " "), Size(value as u64)),
            None if value.fract() == 0.0 => format!(", {} {value}", name.replace('_', " ")),
            None => format!(", {} {value:.3}", name.replace('_', " ")),
        };
        let figures: String = reason.figures.iter().map(figure).collect();
        self.0.message = format!("{} ({}{figures})", self.0.message, reason.rule);
        self.with_figures(reason)
    }

    fn with_figures(self, reason: &Reason) -> Self {
        let figures = reason.figures.iter().map(|&(name, value)| (name.to_owned(), value)).collect();
        Self(v1::Event { rule: reason.rule.into(), figures, ..self.0 })
    }
}

impl State {
    pub fn notify(&self, notice: Notice) {
        self.events.record(notice.0);
    }

    /// A title's name, or its version if it has been deleted.
    pub fn title_name(&self, version: Version) -> String {
        let entry = self.group.catalog().titles.by_version(version);
        entry.map_or_else(|| version.to_string(), |entry| entry.title.name.to_string())
    }

    pub fn describe(&self, action: &Action) -> Option<Notice> {
        let notice = match action {
            Action::Copy { grant, reason } => {
                let (title, source, target) =
                    (self.title_name(grant.title), self.name_of(grant.source), self.name_of(grant.home));
                let message = match grant.purpose {
                    Purpose::Keeping => format!("{target} keeps {title:?} as it relays it from {source}"),
                    _ => format!("copying {title:?} from {source} to {target}"),
                };
                Notice::new("copy", message).about(title).at(target).fed_by(source).because(reason)
            }
            Action::Remove { title, node, reason } => {
                let (title, node) = (self.title_name(*title), self.name_of(*node));
                Notice::new("remove", format!("removed {title:?} from {node}"))
                    .about(title)
                    .at(node)
                    .because(reason)
            }
            Action::Move { to, reason, .. } => {
                let (title, source, home) =
                    (self.title_name(to.title), self.name_of(to.source), self.name_of(to.home));
                let message = format!("a viewer of {title:?} at {home} moves to the replica on {source}");
                Notice::new("move", message).about(title).at(home).fed_by(source).because(reason)
            }
            Action::Close { .. } => return None,
        };
        Some(notice)
    }

    pub fn notify_progress(&self, version: Version, node: NodeId, state: holding::State) {
        let (title, node) = (self.title_name(version), self.name_of(node));
        let (kind, news) = match state {
            holding::State::Usable => ("usable", "takes viewers before it is complete"),
            holding::State::Complete => ("complete", "is complete"),
            _ => ("abandon", "was given up"),
        };
        self.notify(
            Notice::new(kind, format!("the copy of {title:?} on {node} {news}")).about(title).at(node),
        );
    }

    pub fn notify_refusal(&self, request: &Request, refusal: &Refusal) {
        let (title, home) = (self.title_name(request.title), self.name_of(request.home));
        let viewer = if request.returning { "a returning viewer" } else { "a viewer" };
        let figures = [("needed_bps", refusal.needed as f64), ("spare_bps", refusal.spare as f64)];
        let notice = Notice::new("refusal", format!("refused {viewer} of {title:?} at {home}: {refusal}"))
            .about(title)
            .at(home);
        let notice = notice.with_figures(&Reason::new(refusal.limit.name(), &figures));
        self.notify(refusal.node.iter().fold(notice, Notice::fed_by));
    }

    pub fn notify_no_room(&self, title: String, entry: &MemberName, refusal: &Refusal) {
        let figures = [("needed_bytes", refusal.needed as f64), ("spare_bytes", refusal.spare as f64)];
        let notice = Notice::new("refusal", format!("refused an upload of {title:?}: {refusal}"))
            .about(title)
            .at(entry);
        self.notify(notice.with_figures(&Reason::new(refusal.limit.name(), &figures)));
    }
}
