//! Requests counted on several time scales at once, and the rate that the counts suggest.
//!
//! Time here is in *lengths*: one length is what a typical title takes to play.

pub(super) const SCALES: usize = 7;
/// The lengths over which each count fades to 1/e. Each is a quarter of the one before.
const MEMORIES: [f64; SCALES] = [512.0, 128.0, 32.0, 8.0, 2.0, 0.5, 0.125];

/// Slowest first.
pub(super) type Counts = [f64; SCALES];

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    counts: [f32; SCALES],
    updated: f64,
}

impl Tally {
    /// When the last request came.
    pub fn updated(&self) -> f64 {
        self.updated
    }

    pub fn at(&self, now: f64) -> Counts {
        let left = left_after(now - self.updated);
        std::array::from_fn(|scale| f64::from(self.counts[scale]) * left[scale])
    }

    /// Counts one request, and returns the counts from just before it.
    pub fn add(&mut self, now: f64) -> Counts {
        let before = self.at(now);
        *self = Self { counts: before.map(|count| count as f32 + 1.0), updated: now };
        before
    }
}

/// The share of a count that each scale still has after `span`.
fn left_after(span: f64) -> Counts {
    let mut left = [(-span / MEMORIES[0]).exp(); SCALES];
    for scale in 1..SCALES {
        // Stopping at zero keeps clear of subnormal numbers, which are slow.
        left[scale] = if left[scale - 1] < 1e-6 { 0.0 } else { left[scale - 1].powi(4) };
    }
    left
}

/// What each scale would have counted of one request per length, kept up for `age`.
pub(super) fn windows(age: f64) -> Counts {
    let left = left_after(age.max(MEMORIES[SCALES - 1]));
    std::array::from_fn(|scale| MEMORIES[scale] * (1.0 - left[scale]))
}

/// How readily a fast count is believed over a slow one.
#[derive(Clone, Copy)]
pub(super) struct Smoothing {
    /// How far the square root of a count may stray by chance. Its standard deviation is about 0.35.
    pub chance: f64,
    /// The requests that it takes for a count to weigh as much as the slower ones together.
    pub inertia: f64,
}

impl Smoothing {
    /// Requests per length. The slowest count is the most exact, so it comes first. Each faster one then
    /// draws the rate a little its way, and as far as it must if it contradicts it by more than chance.
    pub fn rate(self, counts: &Counts, windows: &Counts) -> f64 {
        let mut rate = counts[0] / windows[0];
        for (count, window) in counts.iter().zip(windows).skip(1) {
            // One request alone is no sign of a rise.
            let least = ((count - 1.0).max(0.0).sqrt() - self.chance).max(0.0).powi(2);
            let most = ((count + 0.5).sqrt() + self.chance).powi(2);
            let drawn = rate * (count + self.inertia) / (window * rate + self.inertia);
            rate = drawn.max(least / window).min(most / window);
        }
        rate
    }
}
