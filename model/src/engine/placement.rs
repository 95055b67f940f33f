//! Where a new title goes: to the nodes with the most room, and never to an edge.
//!
//! Spare replicas count as room, or a policy that fills the disks would keep out every upload.

use std::cmp::Reverse;

use super::Engine;
use crate::cluster::{Node, NodeId};
use crate::{Limit, Refusal, Size, Time, Version};

#[derive(Clone, Debug)]
pub struct Upload {
    pub size: Size,
    pub copies: Option<u8>,
    /// The node that must get the first replica.
    pub first: Option<NodeId>,
    /// The node that receives the bytes. It wins a tie, which saves the link a copy.
    pub entry: NodeId,
    /// Nodes that have already turned this upload down.
    pub avoid: Vec<NodeId>,
}

impl Engine {
    /// Chooses a node for each copy, or every node that is up if there are fewer, and makes room there.
    pub fn place(&mut self, now: Time, upload: &Upload) -> Result<Vec<NodeId>, Refusal> {
        let (_, mut editor) = self.split(now);
        let cluster = editor.cluster();
        let copies = usize::from(upload.copies.unwrap_or(cluster.settings().copies));

        let mut nodes: Vec<_> = cluster.nodes().iter().filter(|node| node.keeps_copies()).collect();
        let wanted = copies.min(nodes.len()).max(1);
        nodes.sort_by_key(|node| {
            Reverse((Some(node.id) == upload.first, node.free(), Reverse(node.used), node.id == upload.entry))
        });

        // Nothing is removed until every copy has a place. `leaving` keeps two targets from both counting
        // on a title's one spare replica.
        let mut leaving = Vec::new();
        let mut targets = Vec::new();
        let mut refusal = None;
        for node in nodes {
            let room = match upload.avoid.contains(&node.id) {
                true => Err(Size(0)),
                false => editor.room_on(node.id, upload.size, &leaving),
            };
            match room {
                Ok(victims) => {
                    leaving.extend(victims);
                    targets.push(node.id);
                }
                Err(Size(spare)) => {
                    let (limit, needed) = (Limit::Storage, upload.size.0);
                    refusal.get_or_insert(Refusal { limit, node: Some(node.name.clone()), needed, spare });
                }
            }
            if targets.len() == wanted {
                break;
            }
        }
        if targets.len() < wanted || upload.first.is_some_and(|first| targets[0] != first) {
            return Err(refusal.unwrap_or(Refusal {
                limit: Limit::Storage,
                node: None,
                needed: upload.size.0,
                spare: 0,
            }));
        }

        targets.iter().for_each(|&target| editor.make_room(target, upload.size));
        self.tell_policy(now);
        Ok(targets)
    }

    /// Says whether the other nodes have room for every title that only `node` holds, or else names one
    /// that would be lost.
    pub fn check_drain(&self, node: NodeId) -> Result<(), Version> {
        let cluster = &self.cluster;
        let titles_on =
            |node: NodeId| cluster.node(node).titles.iter().filter_map(|&version| cluster.title(version));
        let room_on = |other: &Node| {
            let spare =
                titles_on(other.id).filter(|title| title.has_extra_copies() && title.replica(node).is_none());
            spare.fold(other.free().0, |room, title| room.saturating_add(title.size.0))
        };
        let others = cluster.nodes().iter().filter(|other| other.id != node && other.keeps_copies());
        let mut rooms: Vec<_> = others.map(room_on).collect();

        let is_elsewhere =
            |title| cluster.sources(title).any(|other| other.id != node && other.keeps_copies());
        let mut only_here: Vec<_> = titles_on(node).filter(|title| !is_elsewhere(title)).collect();
        only_here.sort_by_key(|title| Reverse(title.size));
        for title in only_here {
            let most = rooms
                .iter_mut()
                .max()
                .filter(|room| **room >= title.size.0 && cluster.node(node).is_reachable());
            *most.ok_or(title.version)? -= title.size.0;
        }
        Ok(())
    }
}
