//! Every value that a run measured of one thing, so that its rare ones can be told exactly.

#[derive(Default)]
pub(crate) struct Tally(Vec<f32>);

impl Tally {
    pub fn add(&mut self, value: f64) {
        self.0.push(value as f32);
    }

    /// The value that only `share` of them exceed, or zero if there are none.
    pub fn exceeded_by(&mut self, share: f64) -> f64 {
        let Some(last) = self.0.len().checked_sub(1) else { return 0.0 };
        let above = ((self.0.len() as f64 * share) as usize).min(last);
        f64::from(*self.0.select_nth_unstable_by(last - above, f32::total_cmp).1)
    }

    pub fn mean(&self) -> f64 {
        self.0.iter().copied().map(f64::from).sum::<f64>() / self.0.len().max(1) as f64
    }

    pub fn share_above(&self, limit: f64) -> f64 {
        self.0.iter().filter(|&&value| f64::from(value) > limit).count() as f64 / self.0.len().max(1) as f64
    }
}
