//! Which replicas the `auto` layout mirrors: those in demand, while there is room to spare.

use std::time::Duration;

use crate::Time;

/// A replica is mirrored from this many recent viewers on,
const HOT: f64 = 8.0;
/// and stays so down to this many, so that it is not rewritten at every ripple.
const COLD: f64 = 2.0;
/// A viewer counts half after this many of the title's lengths.
const HALF_LIFE_LENGTHS: u32 = 2;
const LEAST_HALF_LIFE: Duration = Duration::from_secs(10);

/// A replica's recent viewers.
#[derive(Clone, Copy, Debug)]
pub struct Heat {
    viewers: f64,
    at: Time,
    half_life: Duration,
}

impl Heat {
    /// A replica that is found mirrored gets the benefit of the doubt.
    pub fn new(now: Time, length: Duration, is_mirrored: bool) -> Self {
        let half_life = length.saturating_mul(HALF_LIFE_LENGTHS).max(LEAST_HALF_LIFE);
        Self { viewers: if is_mirrored { HOT } else { 0.0 }, at: now, half_life }
    }

    /// Says whether that makes it worth a mirror.
    pub fn add_viewer(&mut self, now: Time) -> bool {
        (self.viewers, self.at) = (self.at(now) + 1.0, now);
        self.viewers >= HOT
    }

    /// Whether it is too little to be worth remembering.
    pub fn is_gone(&self, now: Time) -> bool {
        self.at(now) < COLD / 20.0
    }

    pub fn at(&self, now: Time) -> f64 {
        self.viewers * 0.5_f64.powf((now - self.at).div_duration_f64(self.half_life))
    }
}

/// Whether each replica should be mirrored, given its heat, whether it is, and its size. Mirrors are charged
/// their whole size, and take at most half of `free_bytes`, so they give way before their room is needed.
pub fn choose_mirrors(replicas: &[(f64, bool, u64)], free_bytes: u64) -> Vec<bool> {
    // A mirror keeps its place against a rival that is not clearly hotter.
    let claim = |index: usize| replicas[index].0 / if replicas[index].1 { COLD } else { HOT };
    let mut line: Vec<_> = (0..replicas.len()).filter(|&index| claim(index) >= 1.0).collect();
    line.sort_by(|&one, &other| claim(other).total_cmp(&claim(one)));

    let (mut chosen, mut room) = (vec![false; replicas.len()], free_bytes / 2);
    for index in line {
        let (_, is_mirrored, size) = replicas[index];
        // A new one must leave room over, or the next small upload would undo it.
        if size.saturating_mul(if is_mirrored { 1 } else { 2 }) <= room {
            chosen[index] = true;
            room -= size;
        }
    }
    chosen
}
