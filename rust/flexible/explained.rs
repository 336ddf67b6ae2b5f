//! How much of a feature its distribution explains on the test rows.

use super::donors::{Donors, Shift};
use super::scale::mean;

/// Give the share of the feature's variance that the inputs explain: that of its numbers, or else
/// that of its classes.
pub fn explained(donors: &Donors, classes: &[usize]) -> f64 {
    let columns = donors.columns.iter();
    let shares: Vec<f64> = columns
        .filter_map(|(values, shift)| number_share(values, shift.as_ref()?))
        .collect();
    match shares.is_empty() {
        true => class_share(donors, classes),
        false => mean(&shares),
    }
}

/// Give the share of a number's variance that is explained, over the values that are not missing.
/// An atom counts as explained, since its class is drawn apart. There is no share if the other
/// values are all alike.
fn number_share(values: &[f64], shift: &Shift) -> Option<f64> {
    let (low, high) = shift.bounds;
    let rows = (0..values.len()).filter(|&row| !shift.residuals[row].is_nan());
    let centres = shift.values(&vec![0.0; values.len()]);
    let pair = |row: usize| [values[row], centres[row]].map(|value| (value - low) / (high - low));
    let (observed, fitted): (Vec<f64>, Vec<f64>) = rows.map(|row| pair(row).into()).unzip();
    // Donors lend their residuals, so an error that all rows share cancels.
    let residuals: Vec<f64> = observed.iter().zip(fitted).map(|(a, b)| a - b).collect();
    (high > low).then(|| 1.0 - scatter(&residuals) / scatter(&observed))
}

fn scatter(values: &[f64]) -> f64 {
    let centre = mean(values);
    values.iter().map(|value| (value - centre).powi(2)).sum()
}

/// Give the share of the classes that is explained: 1 less the ratio of the Brier score to that of
/// the class frequencies.
fn class_share(donors: &Donors, classes: &[usize]) -> f64 {
    let (mut left, mut total) = (0.0, 0.0);
    for (class, sums) in donors.pools.cumulative.iter().enumerate() {
        let count = classes.iter().filter(|&&own| own == class).count() as f64;
        total += count * (1.0 - count / classes.len() as f64);
        for (row, &own) in classes.iter().enumerate() {
            let chance = f64::from(sums[row] - donors.pools.before(class, row));
            left += (chance - f64::from(own == class)).powi(2);
        }
    }
    if total > 0.0 {
        1.0 - left / total
    } else {
        f64::NAN
    }
}
