//! Figures from several seeds: their median, and how sure their mean is.

/// Student's t for 95% confidence, by degrees of freedom from 1.
const STUDENT: [f64; 10] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

/// One figure, as each seed gave it.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<Values: IntoIterator<Item = f64>>(values: Values) -> Self {
        let mut values: Vec<_> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Sample {
    /// Of an even number, the upper of the middle two: always a figure that some seed gave.
    pub fn median(&self) -> f64 {
        self.0.get(self.0.len() / 2).copied().unwrap_or(f64::NAN)
    }

    pub fn scaled(&self, factor: f64) -> Self {
        self.0.iter().map(|value| value * factor).collect()
    }

    /// The median, with the interval in brackets where seeds differ, or a dash if it is infinite.
    pub fn text(&self, decimals: usize) -> String {
        let median = self.median();
        match self.interval().filter(|(low, high)| high - low > 1e-9) {
            Some((low, high)) => format!("{median:.decimals$} [{low:.decimals$}, {high:.decimals$}]"),
            None if median.is_finite() => format!("{median:.decimals$}"),
            None => "–".into(),
        }
    }

    /// The 95% confidence interval of the mean, cut off at zero since no figure here is negative. One seed
    /// gives none, nor does an infinite figure.
    pub fn interval(&self) -> Option<(f64, f64)> {
        let count = self.0.len() as f64;
        let freedom = self.0.len().checked_sub(1).filter(|&freedom| freedom > 0)?;
        let mean = self.0.iter().sum::<f64>() / count;
        let variance = self.0.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / freedom as f64;

        let student = STUDENT.get(freedom - 1).copied().unwrap_or(1.96 + 2.6 / freedom as f64);
        let margin = student * (variance / count).sqrt();
        margin.is_finite().then_some(((mean - margin).max(0.0), mean + margin))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_seeds_give_a_median_and_a_wide_interval() {
        let sample = Sample::from_iter([13.0, 11.0, 12.0]);
        let (low, high) = sample.interval().unwrap();
        assert_eq!(sample.median(), 12.0);
        assert!((high - 14.484).abs() < 0.001 && (low - 9.516).abs() < 0.001);
    }

    #[test]
    fn one_seed_or_an_infinite_figure_gives_no_interval() {
        assert_eq!(Sample::from_iter([1.0]).interval(), None);
        assert_eq!(Sample::from_iter([1.0, 2.0, f64::INFINITY]).interval(), None);
    }
}
