//! The table that is printed, a row at a time.

use std::fmt;

pub(crate) struct Table {
    rounds: usize,
}

/// One value from each round.
#[derive(Clone)]
pub(crate) struct Figure {
    values: Vec<f64>,
    unit: &'static str,
}

impl Table {
    pub(crate) fn begin(rounds: usize) -> Self {
        println!(
            "| Work | proofmill | Beside it | Ratio to the first of those |\n|---|---|---|---|"
        );
        Self { rounds }
    }

    /// Runs `round` once for each round. It gives a value in each of `units`.
    pub(crate) fn rounds<const N: usize>(
        &self,
        units: [&'static str; N],
        mut round: impl FnMut() -> [f64; N],
    ) -> [Figure; N] {
        let rounds: Vec<_> = (0..self.rounds).map(|_| round()).collect();
        assert!(rounds.iter().flatten().all(|value| value.is_finite()), "no figure: {rounds:?}");
        std::array::from_fn(|index| Figure {
            values: rounds.iter().map(|round| round[index]).collect(),
            unit: units[index],
        })
    }

    pub(crate) fn row(&self, work: &str, ours: &Figure, beside: &[(&str, &Figure)]) {
        let first = beside.first().map(|(_, first)| first);
        let first = first.filter(|first| first.unit == ours.unit && first.median() > 0.0);
        let ratio = first.map(|first| format!("{:.2}×", ours.median() / first.median()));
        let beside: Vec<_> = beside.iter().map(|(name, other)| format!("{name} {other}")).collect();
        println!("| {work} | {ours} | {} | {} |", beside.join("; "), ratio.unwrap_or_default());
    }
}

impl Figure {
    /// One that is calculated, and so has no spread.
    pub(crate) fn exact(value: f64, unit: &'static str) -> Self {
        Self { values: vec![value], unit }
    }

    pub(crate) fn median(&self) -> f64 {
        percentile(&self.values, 50)
    }
}

/// The median, and then the least and the most.
impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [least, median, most] = [0, 50, 100].map(|rank| percentile(&self.values, rank));
        let decimals = [100.0, 10.0].into_iter().filter(|&limit| median.abs() < limit).count();
        write!(f, "{median:.decimals$}{}", self.unit)?;
        if self.values.len() > 1 {
            write!(f, " ({least:.decimals$}–{most:.decimals$})")?;
        }
        Ok(())
    }
}

/// By nearest rank.
pub(crate) fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut values = values.to_vec();
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent).div_ceil(100).saturating_sub(1)]
}
