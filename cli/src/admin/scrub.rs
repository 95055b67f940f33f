//! `matinee scrub`.

use std::time::Duration;

use matinee_client::{Node, NodeState, Status};
use matinee_model::MemberName;
use serde_json::json;

use crate::Options;
use crate::output::{self, count};

#[derive(clap::Args)]
pub struct Scrub {
    /// [default: every node that is up]
    node: Option<MemberName>,
    /// Start, and do not wait for the end
    #[arg(long)]
    no_wait: bool,
}

impl Scrub {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (client, name) = (options.client()?, self.node.as_ref().map(MemberName::as_str));
        let chosen = |status: Status| -> Vec<Node> {
            status
                .nodes
                .into_iter()
                .filter(|node| name.map_or(node.state != NodeState::Down, |name| node.name == name))
                .collect()
        };
        let before = chosen(client.status().await?);
        client.scrub(name).await?;
        if self.no_wait {
            return output::print(
                options.json,
                &json!({}),
                "scrubbing; `matinee status` shows how far it has come",
            );
        }

        let spinner = output::spinner("scrubbing");
        let after = loop {
            let status = client.status().await?;
            let has_leader = status.leader.is_some();
            let nodes: Vec<_> = status
                .nodes
                .into_iter()
                .filter(|node| before.iter().any(|old| old.name == node.name))
                .collect();
            if let Some(down) = nodes.iter().find(|node| node.state == NodeState::Down) {
                anyhow::bail!(
                    "{} went down before it had finished; scrub it again when it is back",
                    down.name
                );
            }
            match nodes.iter().map(|node| node.upkeep.to_scrub).sum() {
                0 if has_leader => break nodes,
                left => spinner.set_message(format!("scrubbing: {} to go", count(left, "replica"))),
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        };
        drop(spinner);

        let total = |nodes: &[Node]| nodes.iter().map(|node| node.upkeep.mended_blocks).sum::<u64>();
        let (replicas, mended) = (
            after.iter().map(|node| node.replicas).sum::<u64>(),
            total(&after).saturating_sub(total(&before)),
        );
        let damaged: Vec<_> = after.iter().flat_map(|node| &node.upkeep.damaged).collect();
        let summary = json!({"replicas": replicas, "mended_blocks": mended, "damaged": damaged});
        output::print(
            options.json,
            &summary,
            &format!("scrubbed {}, and rewrote {}", count(replicas, "replica"), count(mended, "bad block")),
        )?;
        anyhow::ensure!(damaged.is_empty(), "nothing can repair {damaged:?}; put each again");
        Ok(())
    }
}
