//! Per-row loss differences, accumulated over draws so that memory does not grow with them.

use multiversion::multiversion;

use crate::error::{Invalid, Result};
use crate::parallel::Gate;

/// Losses, or probabilities, this close in relative terms differ by rounding alone.
const ROUNDING: f64 = 1e-12;

/// Per unit: the first draw's difference, then the sums of its powers 1 to 3 over the draws.
pub const MOMENTS: usize = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Loss {
    Squared,
    Absolute,
    Brier,
    Log,
    ZeroOne,
}

impl Loss {
    pub fn named(name: &str) -> Result<Self> {
        Ok(match name {
            "squared_error" => Self::Squared,
            "absolute_error" => Self::Absolute,
            "brier" => Self::Brier,
            "log_loss" => Self::Log,
            "zero_one" => Self::ZeroOne,
            _ => return Err(Invalid(format!("unknown loss {name:?}"))),
        })
    }

    /// The loss of one row. For a classifier `target` is one-hot.
    #[inline(always)]
    fn of_row(self, target: &[f64], predicted: &[f64]) -> f64 {
        let outputs = target.len();
        let pairs = target.iter().zip(predicted);
        let squares = || pairs.clone().map(|(t, p)| (p - t) * (p - t)).sum::<f64>();
        match self {
            Self::Squared => squares() / outputs as f64,
            Self::Brier => squares() * if outputs == 2 { 0.5 } else { 1.0 },
            Self::Absolute => pairs.map(|(t, p)| (p - t).abs()).sum::<f64>() / outputs as f64,
            Self::Log => -pairs
                .map(|(t, p)| t * p)
                .sum::<f64>()
                .max(f64::EPSILON)
                .ln(),
            Self::ZeroOne => {
                let top = predicted.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                let chosen = predicted.iter().position(|&p| p >= top - ROUNDING);
                1.0 - target[chosen.unwrap_or(0)]
            }
        }
    }

    #[inline(always)]
    fn of_rows(self, target: &[f64], predicted: &[f64], out: &mut [f64]) {
        let outputs = target.len() / out.len();
        if self == Self::Squared && outputs == 1 {
            // The common case as a flat loop, which the compiler vectorises.
            for ((loss, t), p) in out.iter_mut().zip(target).zip(predicted) {
                *loss = (p - t) * (p - t);
            }
            return;
        }
        let rows = target
            .chunks_exact(outputs)
            .zip(predicted.chunks_exact(outputs));
        for (loss, (t, p)) in out.iter_mut().zip(rows) {
            *loss = self.of_row(t, p);
        }
    }
}

/// The unperturbed predictions that every draw is compared with; slices are rows by outputs.
pub struct Baseline<'a> {
    loss: Loss,
    target: &'a [f64],
    predicted: &'a [f64],
    losses: Vec<f64>,
}

impl<'a> Baseline<'a> {
    pub fn new(loss: Loss, target: &'a [f64], predicted: &'a [f64], rows: usize) -> Self {
        let mut losses = vec![0.0; rows];
        loss.of_rows(target, predicted, &mut losses);
        Self {
            loss,
            target,
            predicted,
            losses,
        }
    }

    #[inline(always)]
    fn differences(&self, predicted: &[f64], out: &mut [f64]) {
        self.loss.of_rows(self.target, predicted, out);
        for (loss, base) in out.iter_mut().zip(&self.losses) {
            let change = *loss - base;
            *loss = if change.abs() <= ROUNDING * base.abs() {
                0.0
            } else {
                change
            };
        }
    }
}

/// How rows enter the tests: weighted, and summed by unit where rows are not independent.
pub struct Units<'a> {
    pub weights: &'a [f64],
    pub of_row: Option<&'a [usize]>,
    pub count: usize,
}

/// Running sums over draws; each slice has one part for each feature.
pub struct Totals<'a> {
    pub shifts: &'a mut [f64],
    pub differences: &'a mut [f64],
    pub moments: &'a mut [f64],
}

/// Add `predictions` (features by draws by rows by outputs), from draw `first` on, to `totals`.
pub fn accumulate_losses(
    gate: &Gate,
    baseline: &Baseline,
    tolerance: &[f64],
    units: &Units,
    predictions: &[f64],
    first: u64,
    totals: Totals,
) {
    let features = totals.differences.len() / baseline.losses.len();
    let jobs = predictions
        .chunks(predictions.len() / features)
        .zip(totals.shifts.chunks_mut(baseline.predicted.len()))
        .zip(totals.differences.chunks_mut(baseline.losses.len()))
        .zip(totals.moments.chunks_mut(MOMENTS * units.count));
    gate.each(jobs, |(((draws, shifts), differences), moments)| {
        let mut totals = Totals {
            shifts,
            differences,
            moments,
        };
        let mut scratch =
            [tolerance.len(), baseline.losses.len(), units.count].map(|n| vec![0.0; n]);
        for (draw, predicted) in draws.chunks(tolerance.len()).enumerate() {
            if gate.stopped() {
                return;
            }
            let is_first = first == 0 && draw == 0;
            add_draw(
                baseline,
                tolerance,
                units,
                predicted,
                is_first,
                &mut totals,
                &mut scratch,
            );
        }
    });
}

#[multiversion(targets("x86_64+avx2"))]
fn add_draw(
    baseline: &Baseline,
    tolerance: &[f64],
    units: &Units,
    predicted: &[f64],
    is_first: bool,
    totals: &mut Totals,
    scratch: &mut [Vec<f64>; 3],
) {
    let [cleaned, by_row, by_unit] = scratch;
    let inputs = predicted.iter().zip(baseline.predicted).zip(tolerance);
    let outputs = cleaned.iter_mut().zip(totals.shifts.iter_mut());
    for ((clean, shift), ((&new, &old), &noise)) in outputs.zip(inputs) {
        *clean = if (new - old).abs() <= noise { old } else { new };
        *shift += *clean - old;
    }
    baseline.differences(cleaned, by_row);
    let sums = totals.differences.iter_mut().zip(units.weights);
    for (difference, (total, weight)) in by_row.iter_mut().zip(sums) {
        *total += *difference;
        *difference *= weight;
    }
    let tested = match units.of_row {
        None => by_row,
        Some(of_row) => {
            by_unit.fill(0.0);
            for (&unit, difference) in of_row.iter().zip(by_row.iter()) {
                by_unit[unit] += difference;
            }
            by_unit
        }
    };
    let (firsts, rest) = totals.moments.split_at_mut(units.count);
    let (sums, rest) = rest.split_at_mut(units.count);
    let (squares, cubes) = rest.split_at_mut(units.count);
    if is_first {
        firsts.copy_from_slice(tested);
    }
    for (((d, sum), square), cube) in tested.iter().zip(sums).zip(squares).zip(cubes) {
        *sum += d;
        *square += d * d;
        *cube += d * d * d;
    }
}

/// `loss(mean of the draws' predictions) − loss(baseline)`, from the summed `shifts`.
pub fn averaged_losses(
    gate: &Gate,
    baseline: &Baseline,
    shifts: &[f64],
    count: u64,
    out: &mut [f64],
) {
    let jobs = shifts
        .chunks(baseline.predicted.len())
        .zip(out.chunks_mut(baseline.losses.len()));
    gate.each(jobs, |(shifts, out)| {
        let mean = |(old, shift): (&f64, &f64)| {
            let mean = old + shift / count as f64;
            // What is left of an exact zero would be magnified by the logarithm.
            if mean.abs() < ROUNDING * old.abs() {
                0.0
            } else {
                mean
            }
        };
        let means: Vec<f64> = baseline.predicted.iter().zip(shifts).map(mean).collect();
        baseline.differences(&means, out);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_of_one_row() {
        let (target, predicted) = ([0.0, 1.0], [0.75, 0.25]);
        assert_eq!(Loss::Brier.of_row(&target, &predicted), 0.5625);
        assert_eq!(Loss::Absolute.of_row(&target, &predicted), 0.75);
        assert_eq!(Loss::Log.of_row(&target, &predicted), 4f64.ln());
        assert_eq!(Loss::ZeroOne.of_row(&target, &predicted), 1.0);
    }

    #[test]
    fn predictions_are_averaged_before_the_loss() {
        let gate = Gate::default();
        let baseline = Baseline::new(Loss::Squared, &[0.0], &[1.0], 1);
        let units = Units {
            weights: &[1.0],
            of_row: None,
            count: 1,
        };
        let (mut shifts, mut differences, mut moments) = ([0.0], [0.0], [0.0; 4]);
        let totals = Totals {
            shifts: &mut shifts,
            differences: &mut differences,
            moments: &mut moments,
        };
        accumulate_losses(&gate, &baseline, &[0.0], &units, &[2.0, 4.0], 0, totals);
        assert_eq!(moments, [3.0, 18.0, 234.0, 3402.0]);
        let mut averaged = [0.0];
        averaged_losses(&gate, &baseline, &shifts, 2, &mut averaged);
        assert_eq!(averaged, [8.0]);
    }
}
