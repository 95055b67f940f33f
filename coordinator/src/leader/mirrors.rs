//! Keeping the nodes' mirrors of the catalog current: each change as it happens, and whatever a node has missed when it
//! asks. Nothing is remembered for a node that is away.

use matinee_model::Version;
use matinee_model::cluster::NodeId;
use matinee_model::site::mirror::{QUESTIONS, Span, Summary};
use matinee_proto::internal::{self, findings::Finding, order};
use matinee_proto::{Failure, Record, Wire};
use prost::Message;

use super::state::State;

/// A viewer's verdict may have to wait behind this much, on a thin line.
const FINDINGS_BYTES: usize = 32 * 1024;

impl State {
    /// `None` says that the catalog no longer has it.
    pub fn mirror_title(&mut self, version: Version, title: Option<&Record>) {
        if !self.fingerprints.set(version, title.map(Record::fingerprint)) {
            return;
        }
        let order = match title {
            Some(title) => order::Kind::Listed(mirrored(title)),
            None => order::Kind::Unlisted(version.to_wire()),
        };
        let keeps_a_mirror = |&node: &NodeId| self.session(node).is_some_and(|session| session.stands_alone);
        self.order_all(self.node_ids().filter(keeps_a_mirror).collect(), order);
    }

    pub fn answer_questions(&mut self, node: NodeId, asked: internal::Questions) -> Result<(), Failure> {
        let (mut findings, mut bytes) = (Vec::new(), 0);
        for question in asked.questions.into_iter().take(QUESTIONS) {
            if bytes >= FINDINGS_BYTES {
                break;
            }
            let (span, summary) = <(Span, Summary)>::from_wire(question)?;
            let found = self.fingerprints.compare(span, &summary);

            // One that is no longer there has just been deleted, which the node is about to be told.
            let catalog = self.group.catalog();
            let entries = found.lacking.iter().filter_map(|&version| catalog.titles.by_version(version));
            let lacking = entries.map(|entry| mirrored(&entry.title)).collect();
            let finding =
                Finding { differing_parts: found.differing_parts.into(), lacking, surplus: found.surplus };
            bytes += finding.encoded_len();
            findings.push(finding);
        }
        self.order(node, order::Kind::Findings(internal::Findings { findings }));
        Ok(())
    }
}

fn mirrored(title: &Record) -> internal::MirroredTitle {
    internal::MirroredTitle { title: Some(title.to_wire()), fingerprint: title.fingerprint() }
}
