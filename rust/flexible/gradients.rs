//! The losses of the learner, as Newton gradients and weights in fixed point.

use std::f64::consts::LN_2;

use multiversion::multiversion;

use super::dot::dot;
use super::inputs::LIMIT;
use super::scale::rough_log2;

/// The mean size of a clipped normal residual, when Huber's threshold is 1.6 deviations.
const CLIPPED_SIZE: f64 = 0.47;
/// Huber's threshold never shrinks below this share of its first value.
const MIN_THRESHOLD: f32 = 1e-4;
/// Fixed point needs a bound, so squared error turns straight at this many deviations.
const SQUARED_CLIP: f64 = 4.0;
/// A Newton step moves a logit by at most this. Unbounded, it overshoots on rare classes.
const MAX_LOGIT_STEP: f32 = 4.0;

#[derive(Clone, Copy)]
pub enum Loss {
    /// A location that far-out values cannot drag along.
    Huber,
    /// A mean, for a target that may be skewed.
    Squared,
    /// The logit of a target of 0 or 1.
    Logistic,
}

/// For each row, a gradient in [−1, 1] and a weight in (0, 1], both times `LIMIT`.
pub struct Gradients {
    pub slopes: Vec<i16>,
    pub weights: Vec<i16>,
    /// The change of score for a Newton step of 1.
    pub unit: f64,
    /// (Σ slope)² / Σ weight, divided by this, is chi-square on rows with nothing left to learn.
    pub dispersion: f64,
}

/// A target, and the scores that a learner has reached for it so far.
pub struct Objective {
    pub loss: Loss,
    target: Vec<f32>,
    pub scores: Vec<f32>,
    threshold: f32,
    least_threshold: f32,
    /// How many rows carry one row's worth of evidence.
    pub repeats: f64,
}

impl Objective {
    pub fn new(loss: Loss, target: Vec<f32>, scores: Vec<f32>) -> Self {
        let sizes = target
            .iter()
            .zip(&scores)
            .map(|(t, s)| f64::from((t - s).abs()));
        let rows = target.len().max(1) as f64;
        let threshold = match loss {
            Loss::Squared => {
                SQUARED_CLIP * (sizes.map(|size| size * size).sum::<f64>() / rows).sqrt()
            }
            Loss::Huber | Loss::Logistic => 2.0 * sizes.sum::<f64>() / rows,
        } as f32
            + 1e-20;
        Self {
            loss,
            target,
            scores,
            threshold,
            repeats: 1.0,
            least_threshold: MIN_THRESHOLD * threshold,
        }
    }

    /// Starting from about the best constant score, which is also returned.
    pub fn at_constant(loss: Loss, target: Vec<f32>) -> (Self, f32) {
        let (total, rows) = (
            target.iter().map(|&t| f64::from(t)).sum::<f64>(),
            target.len(),
        );
        let start = match loss {
            Loss::Huber | Loss::Squared => total / rows.max(1) as f64,
            Loss::Logistic => LN_2 * rough_log2((total + 0.5) / (rows as f64 - total + 0.5)),
        } as f32;
        (Self::new(loss, target, vec![start; rows]), start)
    }

    /// The gradients at the present scores. Huber's threshold follows the residuals as they shrink.
    pub fn gradients(&mut self) -> Gradients {
        let rows = self.target.len();
        let (mut slopes, mut weights) = (vec![0; rows], vec![0; rows]);
        fill(self, &mut slopes, &mut weights);
        let [sizes, squares, weight] = totals(&slopes, &weights);
        let unit = match self.loss {
            Loss::Huber | Loss::Squared => f64::from(self.threshold),
            Loss::Logistic => 1.0,
        };
        if let Loss::Huber = self.loss {
            let change = sizes / (LIMIT * CLIPPED_SIZE * rows.max(1) as f64);
            self.threshold = (self.threshold * change as f32).max(self.least_threshold);
        }
        Gradients {
            slopes,
            weights,
            unit,
            // Once nearly every row is fitted exactly, what is left is no evidence of anything.
            dispersion: self.repeats * (squares / weight.max(1.0)).max(0.05 * LIMIT),
        }
    }
}

/// The logistic function, with (1 + x/256)^256 for the exponential.
#[inline(always)]
pub fn probability(logit: f32) -> f32 {
    let mut power = 1.0 + logit.abs().min(30.0) / 256.0;
    for _ in 0..8 {
        power *= power;
    }
    let tail = 1.0 / (1.0 + power);
    if logit > 0.0 { 1.0 - tail } else { tail }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn fill(objective: &Objective, slopes: &mut [i16], weights: &mut [i16]) {
    // Adding 1.5 × 2^23 rounds to a whole number, and leaves it in the lowest bits.
    let fixed = |value: f32| (value * LIMIT as f32 + 12_582_912.0).to_bits() as i16;
    let pairs = objective.target.iter().zip(&objective.scores);
    let rows = pairs.zip(slopes.iter_mut().zip(weights));
    match objective.loss {
        Loss::Huber | Loss::Squared => {
            for ((target, score), (slope, weight)) in rows {
                let residual = (target - score) / objective.threshold;
                *slope = fixed(residual.clamp(-1.0, 1.0));
                *weight = fixed(1.0 / residual.abs().max(1.0)).max(1);
            }
        }
        Loss::Logistic => {
            for ((target, &score), (slope, weight)) in rows {
                let p = probability(score);
                *slope = fixed(target - p);
                *weight = fixed((p * (1.0 - p)).max((target - p).abs() / MAX_LOGIT_STEP)).max(1);
            }
        }
    }
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn totals(slopes: &[i16], weights: &[i16]) -> [f64; 3] {
    let sizes: i64 = slopes
        .iter()
        .map(|&slope| i64::from(slope.unsigned_abs()))
        .sum();
    let weight: i64 = weights.iter().map(|&weight| i64::from(weight)).sum();
    [sizes as f64, dot(slopes, slopes) as f64, weight as f64]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_probability_is_close_to_the_logistic_function() {
        for logit in [-4.0f32, -1.0, 0.0, 0.5, 3.0] {
            assert!((probability(logit) - 1.0 / (1.0 + (-logit).exp())).abs() < 1e-3);
        }
    }
}
