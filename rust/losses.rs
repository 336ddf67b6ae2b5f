//! Per-row losses, and their differences from those of the original predictions.

use multiversion::multiversion;

use crate::error::{Invalid, Result};
use crate::parallel::Executor;

/// Losses, or probabilities, this close in relative terms differ by rounding alone.
const ROUNDING: f64 = 1e-12;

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

#[inline(always)]
pub fn difference(loss: f64, base: f64) -> f64 {
    if (loss - base).abs() <= ROUNDING * base.abs() {
        0.0
    } else {
        loss - base
    }
}

/// The unperturbed predictions that every draw is compared with; slices are rows by outputs.
pub struct Baseline<'a> {
    pub loss: Loss,
    pub target: &'a [f64],
    pub predicted: &'a [f64],
    pub losses: Vec<f64>,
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
    pub fn differences(&self, predicted: &[f64], out: &mut [f64]) {
        self.loss.of_rows(self.target, predicted, out);
        for (loss, base) in out.iter_mut().zip(&self.losses) {
            *loss = difference(*loss, *base);
        }
    }
}

/// `loss(mean of the draws' predictions) − loss(baseline)`, from the summed `shifts`.
pub fn averaged_losses(
    executor: &Executor,
    baseline: &Baseline,
    shifts: &[f64],
    count: u64,
    out: &mut [f64],
) {
    let jobs = shifts
        .chunks(baseline.predicted.len())
        .zip(out.chunks_mut(baseline.losses.len()));
    executor.each(jobs, |(shifts, out)| {
        average(baseline, shifts, 1.0 / count as f64, out)
    });
}

#[multiversion(targets("x86_64+avx2"))]
fn average(baseline: &Baseline, shifts: &[f64], share: f64, out: &mut [f64]) {
    let mut means = shifts.to_vec();
    for (mean, old) in means.iter_mut().zip(baseline.predicted) {
        let moved = old + *mean * share;
        // What is left of an exact zero would be magnified by the logarithm.
        *mean = if moved.abs() < ROUNDING * old.abs() {
            0.0
        } else {
            moved
        };
    }
    baseline.differences(&means, out);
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
}
