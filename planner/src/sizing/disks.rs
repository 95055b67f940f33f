//! What a node's layout costs in space, and how often it loses the node's titles.
//!
//! Every title is spread over all of a node's disks, and so are its parity groups and mirrored pairs. So
//! any two disks that are dead together lose every title on the node. With `segment` any one does, and with
//! `double-parity` any three.
//! Disks are taken to fail independently, at a constant rate.

use std::time::Duration;

use matinee_model::stripe::{Layout, MAX_DISKS, Shape};
use matinee_model::{Share, Size};

use crate::PlanError;

const YEAR: Duration = Duration::from_secs(31_557_600);

/// One node's disks.
#[derive(Clone, Copy, Debug)]
pub struct Disks {
    pub count: u32,
    pub layout: Layout,
    /// Under `auto`, the share of a node's titles for which there is room to mirror.
    pub mirrored: Share,
    /// The share of disks that fail in a year.
    pub yearly_failures: Share,
    /// From a disk's failure until its replacement has been rebuilt.
    pub rebuild: Duration,
}

/// Mean times to loss, in years.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Durability {
    pub given_title_years: f64,
    pub any_title_years: f64,
}

impl Disks {
    pub(super) fn check(&self) -> Result<(), PlanError> {
        PlanError::unless(
            (1..=MAX_DISKS as u32).contains(&self.count),
            "the number of disks",
            "from 1 to 255",
        )?;
        PlanError::unless(self.yearly_failures.0 > 0.0, "the share of disks that fail", "above 0")?;
        PlanError::unless(!self.rebuild.is_zero(), "the time to rebuild", "above 0")
    }

    /// The disk space that holds `titles`, with their parity and mirrors.
    pub fn space_for(&self, titles: Size) -> Size {
        let factor_of = |layout| self.shape(layout).width() as f64 / self.shape(layout).data() as f64;
        let mirrored = if self.layout == Layout::Auto { self.mirrored.0 } else { 0.0 };
        let factor = mirrored * factor_of(Layout::Mirror) + (1.0 - mirrored) * factor_of(self.layout);
        Size((titles.0 as f64 * factor).round() as u64)
    }

    /// A title is lost when all `copies` of its holders have lost their titles, each before the others
    /// had theirs back, which takes `refill`. Titles are held by `holder_sets` different sets of nodes.
    pub(super) fn durability(&self, copies: usize, holder_sets: usize, refill: Duration) -> Durability {
        let losses = self.node_losses_per_year();
        let empty = (losses * (self.rebuild + refill).div_duration_f64(YEAR)).min(1.0);
        let given_title_years = 1.0 / (copies as f64 * losses * empty.powi(copies as i32 - 1));
        Durability { given_title_years, any_title_years: given_title_years / holder_sets as f64 }
    }

    fn shape(&self, layout: Layout) -> Shape {
        Shape::of(layout, 2, &vec![1 << 40; self.count as usize])
    }

    fn node_losses_per_year(&self) -> f64 {
        let first = f64::from(self.count) * self.yearly_failures.0;
        // The chance that one of the others fails while so many are being rebuilt.
        let another = |dead: usize| {
            let others = f64::from(self.count) - dead as f64;
            (others * self.yearly_failures.0 * self.rebuild.div_duration_f64(YEAR)).min(1.0)
        };
        first * (1..=self.shape(self.layout).tolerance()).map(another).product::<f64>()
    }
}

/// A number of years, to the two digits that such an estimate deserves.
pub fn years_text(years: f64) -> String {
    if years >= 1e6 {
        return format!("{years:.1e} years");
    }
    format!("{} years", format!("{years:.1e}").parse().unwrap_or(years))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn disks(count: u32, layout: Layout) -> Disks {
        Disks { count, layout, mirrored: Share(0.1), yearly_failures: Share(0.02), rebuild: YEAR / 100 }
    }

    #[test]
    fn parity_and_mirrors_take_their_space() {
        let space = |count, layout| disks(count, layout).space_for(Size(3000)).0;
        assert_eq!([1, 2, 4, 12].map(|count| space(count, Layout::Parity)), [3000, 6000, 4000, 3600]);
        assert_eq!(
            [Layout::Mirror, Layout::Auto, Layout::Segment].map(|layout| space(4, layout)),
            [6000, 4200, 3000]
        );
    }

    #[test]
    fn times_to_loss_match_a_calculation_by_hand() {
        let years = |layout, copies| {
            let durability = disks(5, layout).durability(copies, 10, YEAR / 100);
            [durability.given_title_years, durability.any_title_years].map(years_text)
        };
        // One of five disks fails every 10 years, and one of the other four during 1 rebuild in 1250.
        assert_eq!(years(Layout::Segment, 1), ["10 years", "1 years"]);
        assert_eq!(years(Layout::Segment, 2), ["2500 years", "250 years"]);
        assert_eq!(years(Layout::Parity, 2), ["3.9e9 years", "3.9e8 years"]);
        // One of the last three then fails during 1 in 1667.
        assert_eq!(years(Layout::DoubleParity, 1), ["2.1e7 years", "2.1e6 years"]);
    }
}
