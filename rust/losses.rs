//! Per-row losses, and their differences from those of the original predictions.

use multiversion::multiversion;

use crate::auc::Ranking;
use crate::error::{Invalid, Result};
use crate::parallel::Executor;

/// Losses, or probabilities, this close in relative terms differ by rounding alone.
pub const ROUNDING: f64 = 1e-12;
/// Rows are scored in runs of this many, whose sums stay in the cache from draw to draw.
pub const RUN: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub enum Formula {
    Squared,
    Absolute,
    SquaredLog,
    Tweedie { power: f64 },
    Pinball { quantile: f64 },
    Brier,
    Log { floor: f64 },
    ZeroOne,
}

impl Formula {
    pub fn named(name: &str, parameter: f64) -> Result<Self> {
        Ok(match name {
            "squared_error" => Self::Squared,
            "absolute_error" => Self::Absolute,
            "squared_log_error" => Self::SquaredLog,
            "tweedie" => Self::Tweedie { power: parameter },
            "pinball" => Self::Pinball {
                quantile: parameter,
            },
            "brier" => Self::Brier,
            "log_loss" => Self::Log { floor: parameter },
            "zero_one" => Self::ZeroOne,
            _ => return Err(Invalid(format!("unknown loss {name:?}"))),
        })
    }

    #[inline(always)]
    fn of_rows(
        self,
        pair: [&[f64]; 2],
        outputs: usize,
        scale: impl Fn(usize) -> f64,
        out: &mut [f64],
    ) {
        let [target, predicted] = pair.map(|cells| cells.chunks_exact(outputs));
        for (row, (loss, (t, p))) in out.iter_mut().zip(target.zip(predicted)).enumerate() {
            *loss = self.of_row(t, p, |output| scale(row * outputs + output));
        }
    }

    /// The loss of one row, with a `scale` for each output. For a classifier `target` is one-hot,
    /// and the first scale is the whole row's.
    #[inline(always)]
    fn of_row(self, target: &[f64], predicted: &[f64], scale: impl Fn(usize) -> f64) -> f64 {
        let pairs = || target.iter().zip(predicted);
        macro_rules! mean {
            ($of_cell:expr) => {{
                let cells = pairs().enumerate();
                let terms = cells.map(|(output, (&t, &p))| scale(output) * $of_cell(t, p));
                terms.sum::<f64>() / target.len() as f64
            }};
        }
        match self {
            Self::Squared => mean!(|t: f64, p: f64| (p - t) * (p - t)),
            Self::Absolute => mean!(|t: f64, p: f64| (p - t).abs()),
            Self::SquaredLog => mean!(|t: f64, p: f64| (p.ln_1p() - t.ln_1p()).powi(2)),
            Self::Tweedie { power } => mean!(|t, p| deviance(t, p, power)),
            Self::Pinball { quantile } => {
                mean!(|t: f64, p: f64| (quantile * (t - p)).max((quantile - 1.0) * (t - p)))
            }
            Self::Brier => {
                let squares: f64 = pairs().map(|(t, p)| (p - t) * (p - t)).sum();
                scale(0) * squares * if target.len() == 2 { 0.5 } else { 1.0 }
            }
            Self::Log { floor } => {
                -scale(0) * pairs().map(|(t, p)| t * p).sum::<f64>().max(floor).ln()
            }
            Self::ZeroOne if target.len() == 2 => {
                let is_second = predicted[0] < predicted[1] - ROUNDING;
                scale(0) * (1.0 - if is_second { target[1] } else { target[0] })
            }
            Self::ZeroOne => {
                let top = predicted.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                let chosen = predicted.iter().position(|&p| p >= top - ROUNDING);
                scale(0) * (1.0 - target[chosen.unwrap_or(0)])
            }
        }
    }
}

/// Tweedie's unit deviance: Poisson's for power 1, and gamma's for 2. NaN unless `mean` is
/// positive.
#[inline(always)]
fn deviance(y: f64, mean: f64, power: f64) -> f64 {
    let half = if mean <= 0.0 {
        f64::NAN
    } else if power == 1.0 {
        (if y > 0.0 { y * (y / mean).ln() } else { 0.0 }) - y + mean
    } else if power == 2.0 {
        (mean / y).ln() + y / mean - 1.0
    } else {
        let (one, two) = (1.0 - power, 2.0 - power);
        y.max(0.0).powf(two) / (one * two) + mean.powf(one) * (mean / two - y / one)
    };
    2.0 * half
}

pub enum Loss<'a> {
    Plain(Formula),
    /// With scales, rows by outputs.
    Scaled(Formula, &'a [f64]),
    /// How far a prediction is misranked among the original ones.
    Ranked(Ranking<'a>),
}

impl Loss<'_> {
    /// Slices are rows by outputs from row `first` on, and `out` has a loss for each of those.
    #[inline(always)]
    fn of_rows(&self, first: usize, target: &[f64], predicted: &[f64], out: &mut [f64]) {
        use Formula::{Brier, Squared, ZeroOne};
        let (pair, unscaled) = ([target, predicted], |_| 1.0);
        // The commonest cheap cases get loops of their own, which the compiler vectorises.
        match (self, target.len() / out.len()) {
            (Self::Plain(Squared), 1) => Squared.of_rows(pair, 1, unscaled, out),
            (Self::Plain(Brier), 2) => Brier.of_rows(pair, 2, unscaled, out),
            (Self::Plain(ZeroOne), 2) => ZeroOne.of_rows(pair, 2, unscaled, out),
            (Self::Plain(formula), outputs) => formula.of_rows(pair, outputs, unscaled, out),
            (Self::Scaled(formula, scales), outputs) => {
                formula.of_rows(pair, outputs, |cell| scales[first * outputs + cell], out)
            }
            (Self::Ranked(ranking), _) => ranking.losses(first, predicted, out),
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
    pub loss: Loss<'a>,
    pub target: &'a [f64],
    pub predicted: &'a [f64],
    pub losses: Vec<f64>,
}

impl<'a> Baseline<'a> {
    pub fn new(
        executor: &Executor,
        loss: Loss<'a>,
        target: &'a [f64],
        predicted: &'a [f64],
        rows: usize,
    ) -> Self {
        let (mut losses, outputs) = (vec![0.0; rows], target.len() / rows);
        let runs = (0..).step_by(RUN).zip(losses.chunks_mut(RUN));
        executor.each(runs, |(first, out)| {
            let cells = first * outputs..(first + out.len()) * outputs;
            loss.of_rows(first, &target[cells.clone()], &predicted[cells], out)
        });
        Self {
            losses,
            loss,
            target,
            predicted,
        }
    }

    /// One output under squared error, which is common enough to be summed in a single pass.
    pub fn is_plain(&self) -> bool {
        matches!(self.loss, Loss::Plain(Formula::Squared)) && self.target.len() == self.losses.len()
    }

    pub fn outputs(&self) -> usize {
        self.target.len() / self.losses.len()
    }

    /// For the rows from `first` on.
    #[inline(always)]
    pub fn differences(&self, first: usize, predicted: &[f64], out: &mut [f64]) {
        let target = &self.target[first * self.outputs()..][..predicted.len()];
        self.loss.of_rows(first, target, predicted, out);
        for (loss, base) in out.iter_mut().zip(&self.losses[first..]) {
            *loss = difference(*loss, *base);
        }
    }
}

/// Compute `loss(mean of the draws' predictions) − loss(baseline)`, from the summed `shifts`.
pub fn averaged_losses(
    executor: &Executor,
    baseline: &Baseline,
    shifts: &[f64],
    count: u64,
    out: &mut [f64],
) {
    let jobs = shifts
        .chunks(baseline.predicted.len())
        .zip(out.chunks_mut(baseline.losses.len()))
        .flat_map(|(shifts, out)| {
            shifts
                .chunks(RUN * baseline.outputs())
                .zip(out.chunks_mut(RUN))
                .enumerate()
        });
    executor.each(jobs, |(run, (shifts, out))| {
        average(baseline, run * RUN, shifts, 1.0 / count as f64, out)
    });
}

#[multiversion(targets("x86_64+avx2"))]
fn average(baseline: &Baseline, first: usize, shifts: &[f64], share: f64, out: &mut [f64]) {
    let mut means = shifts.to_vec();
    for (mean, old) in means
        .iter_mut()
        .zip(&baseline.predicted[first * baseline.outputs()..])
    {
        let moved = old + *mean * share;
        // What is left of an exact zero would be magnified by the logarithm.
        *mean = if moved.abs() < ROUNDING * old.abs() {
            0.0
        } else {
            moved
        };
    }
    baseline.differences(first, &means, out);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_of_one_row() {
        let (target, predicted) = ([0.0, 1.0], [0.75, 0.25]);
        let loss = |formula: Formula| formula.of_row(&target, &predicted, |_| 1.0);
        assert_eq!(loss(Formula::Brier), 0.5625);
        assert_eq!(loss(Formula::Absolute), 0.75);
        assert_eq!(loss(Formula::Log { floor: 0.0 }), 4f64.ln());
        assert_eq!(loss(Formula::ZeroOne), 1.0);
        assert_eq!(loss(Formula::Pinball { quantile: 0.25 }), 0.375);
    }

    #[test]
    fn deviances_join_up_between_powers() {
        for power in [1.0, 2.0] {
            assert!((deviance(3.0, 2.0, power) - deviance(3.0, 2.0, power + 1e-6)).abs() < 1e-5);
        }
        assert!(deviance(0.0, 0.0, 1.0).is_nan());
    }
}
