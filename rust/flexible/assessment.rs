//! How well a distribution fits the test rows.

use super::donors::{Donors, Shift};
use super::inputs::Input;
use super::scale::mean;
use crate::association::{MAX_BINS, pearson};
use crate::parallel::Executor;
use crate::random::Stream;

/// As in the check of the linear stage.
const RESIDUAL_BINS: f64 = 4.0;
const PROBE_BINS: usize = 5;

pub struct Assessment {
    /// The share of the feature's variance that the inputs explain.
    pub explained: f64,
    /// Pearson's statistic for the residuals against the input that they depend on most.
    pub statistic: f64,
    pub freedom: f64,
    /// The number of such tests.
    pub tests: f64,
}

impl Assessment {
    pub fn of(executor: &Executor, donors: &Donors, classes: &[usize], inputs: &[&Input]) -> Self {
        let shifts = donors
            .columns
            .iter()
            .filter_map(|(values, shift)| Some((values, shift.as_ref()?)));
        let shares: Vec<f64> = shifts
            .clone()
            .filter_map(|(values, shift)| number_share(values, shift))
            .collect();
        let mut quartiles: Vec<Vec<u8>> = shifts
            .map(|(_, shift)| quartiles_of(donors, classes, &shift.residuals))
            .collect();
        if quartiles.is_empty() {
            quartiles.push(quartiles_of(
                donors,
                classes,
                &vec![f64::NAN; classes.len()],
            ));
        }
        let mut found = Self {
            explained: if shares.is_empty() {
                class_share(donors, classes)
            } else {
                mean(&shares)
            },
            statistic: 0.0,
            freedom: 0.0,
            tests: (inputs.len() * quartiles.len()) as f64,
        };
        let tests = executor.map_parts(classes.len(), inputs.iter(), |input| {
            let probe = coarse_bins(input);
            let each = quartiles.iter().map(|codes| pearson(codes, &probe));
            each.collect::<Vec<_>>()
        });
        for [statistic, freedom] in tests.into_iter().flatten() {
            if statistic - freedom > found.statistic - found.freedom {
                (found.statistic, found.freedom) = (statistic, freedom);
            }
        }
        found
    }
}

/// Find where each row stands among its own possible draws, with ties broken at random. If the
/// distribution is right, that is uniform and independent of the inputs.
fn quartiles_of(donors: &Donors, classes: &[usize], residuals: &[f64]) -> Vec<u8> {
    let (pools, mut stream) = (&donors.pools, Stream::new(donors.key, u64::MAX));
    // A missing value or an atom ties with its like, above all numbers.
    let key = |row: usize| {
        if residuals[row].is_nan() {
            f64::INFINITY
        } else {
            residuals[row]
        }
    };
    let (mut below, mut tied) = (vec![0; classes.len()], vec![0; classes.len()]);
    let pool_of = |row: u32| pools.serving[classes[row as usize]][row as usize];
    for members in pools
        .members
        .chunk_by(|&a, &b| pool_of(a).start == pool_of(b).start)
    {
        let mut sorted: Vec<(f64, usize)> = members
            .iter()
            .map(|&row| (key(row as usize), row as usize))
            .collect();
        sorted.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut passed = 0;
        for run in sorted.chunk_by(|a, b| a.0 == b.0) {
            run.iter()
                .for_each(|&(_, row)| (below[row], tied[row]) = (passed, run.len()));
            passed += run.len();
        }
    }
    let quartile = |(row, &class): (usize, &usize)| {
        let rank = below[row] as f64 + stream.uniform() * tied[row] as f64;
        let (start, share) = (
            pools.before(class, row),
            rank / f64::from(pools.serving[class][row].size),
        );
        (RESIDUAL_BINS * (start + (pools.cumulative[class][row] - start) * share))
            .min(RESIDUAL_BINS - 1.0) as u8
    };
    classes.iter().enumerate().map(quartile).collect()
}

/// Cut an input into a few bins: its most frequent levels, its few values, or runs of its own bins.
fn coarse_bins(input: &Input) -> Vec<u8> {
    let coarse = |bin: usize| match input.is_nominal || input.bin_count <= MAX_BINS {
        true => bin.min(MAX_BINS - 1) as u8,
        false => (bin * PROBE_BINS / input.bin_count) as u8,
    };
    let table: Vec<u8> = (0..input.bin_count).map(coarse).collect();
    input
        .bins
        .iter()
        .map(|&bin| table[usize::from(bin)])
        .collect()
}

/// Give the share of a number's variance that is explained, over the values that are not missing.
/// An atom counts as explained, since its class is drawn apart. There is no share if the other
/// values are all alike.
fn number_share(values: &[f64], shift: &Shift) -> Option<f64> {
    let (low, high) = shift.bounds;
    let rows = (0..values.len()).filter(|&row| !shift.residuals[row].is_nan());
    let pair =
        |row: usize| [values[row], shift.value(row, 0.0)].map(|value| (value - low) / (high - low));
    let (observed, fitted): (Vec<f64>, Vec<f64>) = rows.map(|row| pair(row).into()).unzip();
    let centre = mean(&observed);
    let total: f64 = observed.iter().map(|value| (value - centre).powi(2)).sum();
    let left: f64 = observed
        .iter()
        .zip(fitted)
        .map(|(value, fit)| (value - fit).powi(2))
        .sum();
    (high > low).then(|| 1.0 - left / total)
}

/// Give the share of the classes that is explained: 1 less the ratio of the Brier score to that of
/// the class frequencies.
fn class_share(donors: &Donors, classes: &[usize]) -> f64 {
    let (mut left, mut total) = (0.0, 0.0);
    for (class, sums) in donors.pools.cumulative.iter().enumerate() {
        let count = classes.iter().filter(|&&own| own == class).count() as f64;
        total += count * (1.0 - count / classes.len() as f64);
        for (row, &own) in classes.iter().enumerate() {
            left += (sums[row] - donors.pools.before(class, row) - f64::from(own == class)).powi(2);
        }
    }
    if total > 0.0 {
        1.0 - left / total
    } else {
        f64::NAN
    }
}
