//! `matinee doctor`.

use matinee_model::MemberName;
use serde_json::json;

use super::findings::{Check, Finding, findings};
use crate::Options;
use crate::exit::wrong_usage;
use crate::output::{self, columns, count, word};

#[derive(clap::Args)]
#[command(after_help = "It exits with 1 if it finds a fault. A site that is cut off can check itself.")]
pub struct Doctor {
    /// [default: every node]
    node: Option<MemberName>,
}

impl Doctor {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let (status, name) = (options.client()?.status().await?, self.node.as_ref().map(MemberName::as_str));
        if let Some(name) = name.filter(|&name| status.nodes.iter().all(|node| node.name != name)) {
            return Err(wrong_usage(format!("there is no node named {name}")));
        }

        // A site depends on the others only for their being there.
        let concerns = |finding: &Finding| {
            finding.check == Check::Reach
                || name.zip(finding.node.as_deref()).is_none_or(|(one, other)| one == other)
        };
        let found: Vec<_> = findings(&status).into_iter().filter(concerns).collect();

        let mut rows = Vec::new();
        for check in Check::ALL {
            let (mut own, label) =
                (found.iter().filter(|finding| finding.check == check).peekable(), word(&check));
            if own.peek().is_none() {
                let needs_leader = status.leader.is_none()
                    && matches!(check, Check::Clock | Check::Releases | Check::Copies);
                rows.push([
                    label.clone(),
                    if needs_leader { "not known" } else { "ok" }.into(),
                    String::new(),
                ]);
            }
            for finding in own {
                rows.push([
                    label.clone(),
                    if finding.is_fault { "fault" } else { "warning" }.into(),
                    finding.to_string(),
                ]);
                rows.push([String::new(), String::new(), format!("-> {}", finding.advice)]);
            }
        }
        output::print(options.json, &json!({"findings": found}), &columns(&rows))?;

        let faults = found.iter().filter(|finding| finding.is_fault).count();
        anyhow::ensure!(faults == 0, "found {}", count(faults as u64, "fault"));
        Ok(())
    }
}
