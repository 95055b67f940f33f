//! Choosing among rival ways to predict, by how well each has predicted lately.

/// The predictions over which a score fades to 1/e.
const MEMORY: f64 = 4000.0;

/// The first rival leads until another does better.
pub(super) struct Scoreboard<const RIVALS: usize> {
    scores: [f64; RIVALS],
    pub best: usize,
}

impl<const RIVALS: usize> Default for Scoreboard<RIVALS> {
    fn default() -> Self {
        Self { scores: [0.0; RIVALS], best: 0 }
    }
}

impl<const RIVALS: usize> Scoreboard<RIVALS> {
    /// Each rival's points are the logarithm of the likelihood that it gave to what happened.
    pub fn score(&mut self, points: [f64; RIVALS]) {
        if points.iter().all(|points| points.is_finite()) {
            for (score, points) in self.scores.iter_mut().zip(points) {
                *score += points - *score / MEMORY;
            }
            let highest = (0..RIVALS).rev().max_by(|&a, &b| self.scores[a].total_cmp(&self.scores[b]));
            self.best = highest.unwrap_or(0);
        }
    }
}
