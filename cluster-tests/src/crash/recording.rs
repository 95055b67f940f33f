//! What a cluster did to its disks, beside what its clients had been told at each moment.

use std::time::SystemTime;

use super::{Call, Image, Loss, Step, images, read_traces};
use crate::Cluster;

pub struct Recording<Stage> {
    steps: Vec<Step>,
    /// When each stage began.
    stages: Vec<(SystemTime, Stage)>,
}

impl<Stage: Copy + PartialEq> Recording<Stage> {
    /// It stops the cluster, which must have run under the tracer.
    pub async fn of(mut cluster: Cluster, stages: Vec<(SystemTime, Stage)>) -> Self {
        cluster.stop_all().await;
        Self { steps: read_traces(&cluster.shell.path("")), stages }
    }

    /// As if nothing whose path has `pattern` had been synced from the first stage on. A `$` stands for the path's end.
    pub fn without_syncs_of(&self, pattern: &str) -> Self {
        let is_taken_out = |step: &&Step| {
            step.call == Call::Sync
                && step.time >= self.stages[0].0
                && format!("{}$", step.path.display()).contains(pattern)
        };
        Self {
            steps: self.steps.iter().filter(|step| !is_taken_out(step)).cloned().collect(),
            stages: self.stages.clone(),
        }
    }

    /// Each different one, under every kind of loss.
    pub fn all_cuts(&self) -> Vec<(Vec<Stage>, Image)> {
        let mut cuts = Vec::new();
        for cut in
            [Loss::BytesAndNames, Loss::Bytes, Loss::Nothing].into_iter().flat_map(|loss| self.cuts(loss))
        {
            if !cuts.contains(&cut) {
                cuts.push(cut);
            }
        }
        cuts
    }

    /// Every state from the first stage on, each with the most that was promised while it lasted.
    pub fn cuts(&self, loss: Loss) -> Vec<(Vec<Stage>, Image)> {
        let images = images(&self.steps, loss);
        let ends = images.iter().skip(1).map(|(time, _)| *time).chain([SystemTime::now()]);
        let stage_ends: Vec<_> =
            self.stages.iter().skip(1).map(|(time, _)| *time).chain([SystemTime::now()]).collect();

        let cuts = images.iter().zip(ends).map(|((start, image), end)| {
            let overlapping = self
                .stages
                .iter()
                .zip(&stage_ends)
                .filter(|((began, _), ended)| *began < end && start < *ended);
            (overlapping.map(|((_, stage), _)| *stage).collect::<Vec<_>>(), image.clone())
        });
        cuts.filter(|(stages, _)| !stages.is_empty()).collect()
    }
}
