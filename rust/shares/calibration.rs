//! From the slopes of many fits to their predictions.
//!
//! A fit's score is linear in the terms. A smooth curve of it then estimates the mean prediction.
//! That undoes a logit, and follows effects that multiply.

use multiversion::multiversion;
use ndarray::{Array2, ArrayView2, s};

use crate::parallel::Executor;

/// The curve is linear between this many evenly spaced knots.
const KNOTS: usize = 24;
/// The cost of a bend at a knot, in rows: for a fit that explains everything, and what is added for
/// one that explains nothing.
const STIFFNESS: [f64; 2] = [2.0, 100.0];
/// The fits that share one matrix product, and the rows that it takes at a time.
const FITS: usize = 64;
const RUN: usize = 2048;
const ROUNDING: f64 = 6_755_399_441_055_744.0;

/// The heights at the knots.
type Curve = [f64; KNOTS];

/// Rows on which each fit's curve is learnt.
pub struct Calibration<'a> {
    /// Terms by rows.
    pub terms: ArrayView2<'a, f32>,
    pub target: &'a [f64],
    /// The scores at the first and the last knot.
    pub scores: [f64; 2],
    /// No prediction goes beyond these.
    pub bounds: [f64; 2],
}

/// Write the prediction of each fit on each row of `terms` into `out`, which is fits by rows.
pub fn predict(
    executor: &Executor,
    slopes: ArrayView2<f32>,
    terms: ArrayView2<f32>,
    calibration: &Calibration,
    out: &mut [f64],
) {
    let rows = terms.ncols();
    executor.each(out.chunks_mut(FITS * rows).enumerate(), |(index, out)| {
        let slopes = slopes.slice(s![index * FITS..index * FITS + out.len() / rows, ..]);
        let learnt = slopes.dot(&calibration.terms);
        let curves: Vec<Curve> = each_row(&learnt)
            .map(|scores| calibration.curve(scores))
            .collect();
        for start in (0..rows).step_by(RUN).take_while(|_| !executor.stopped()) {
            let scores = slopes.dot(&terms.slice(s![.., start..(start + RUN).min(rows)]));
            for ((out, scores), curve) in out.chunks_mut(rows).zip(each_row(&scores)).zip(&curves) {
                follow(calibration, curve, scores, &mut out[start..]);
            }
        }
    });
}

fn each_row(matrix: &Array2<f32>) -> impl Iterator<Item = &[f32]> {
    let values = matrix.as_slice().expect("a product of row-major matrices");
    values.chunks(matrix.ncols())
}

#[multiversion(targets("x86_64+avx2"))]
fn follow(calibration: &Calibration, curve: &Curve, scores: &[f32], out: &mut [f64]) {
    let [low, high] = calibration.bounds;
    for (out, &score) in out.iter_mut().zip(scores) {
        let (knot, beyond) = calibration.place(score);
        let value = curve[knot] + beyond * (curve[knot + 1] - curve[knot]);
        let value = if value > low { value } else { low };
        *out = if value < high { value } else { high };
    }
}

impl Calibration<'_> {
    /// Give the knot before a score, and how far the score lies towards the next.
    #[inline(always)]
    fn place(&self, score: f32) -> (usize, f64) {
        let ([low, high], last) = (self.scores, (KNOTS - 1) as f64);
        let place = (f64::from(score) - low) * (last / (high - low));
        let place = if place > 0.0 { place } else { 0.0 };
        let place = if place < last { place } else { last };
        // Adding 1.5 × 2^52 rounds to a whole number, and leaves it in the lowest bits.
        let rounded = place * (1.0 - 1e-12) - 0.5 + ROUNDING;
        let knot = (rounded.to_bits() as u8 as usize).min(KNOTS - 2);
        (knot, place - (rounded - ROUNDING))
    }

    /// Fit the heights at the knots by least squares, with a penalty on their second differences.
    fn curve(&self, scores: &[f32]) -> Curve {
        let mut sums = [[0.0; 5]; KNOTS - 1];
        for (&score, &target) in scores.iter().zip(self.target) {
            let (knot, beyond) = self.place(score);
            let own = [1.0, beyond, beyond * beyond, target, beyond * target];
            sums[knot]
                .iter_mut()
                .zip(own)
                .for_each(|(sum, more)| *sum += more);
        }
        // Each row of the band holds the diagonal, and the two entries after it.
        let (mut band, mut heights) = ([[0.0; 3]; KNOTS], [0.0; KNOTS]);
        for (knot, [count, first, second, total, product]) in sums.into_iter().enumerate() {
            // A slight cost on the slope settles it where all scores are equal.
            band[knot][0] += count - 2.0 * first + second + 1e-3;
            band[knot][1] += first - second - 1e-3;
            band[knot + 1][0] += second + 1e-3;
            heights[knot] += total - product;
            heights[knot + 1] += product;
        }
        // The target of the scores is standard, so their mean square is the share that they explain.
        let scores = ndarray::aview1(scores);
        let explained = scores.dot(&scores) / scores.len() as f32;
        let unexplained = f64::from(1.0 - explained.min(1.0));
        let stiffness = STIFFNESS[0] + STIFFNESS[1] * unexplained * unexplained;
        let bend = [1.0, -2.0, 1.0];
        for knot in 0..KNOTS - 2 {
            for (a, b) in (0..3).flat_map(|a| (a..3).map(move |b| (a, b))) {
                band[knot + a][b - a] += stiffness * bend[a] * bend[b];
            }
        }
        solve_banded(band, heights)
    }
}

fn solve_banded(mut band: [[f64; 3]; KNOTS], mut values: [f64; KNOTS]) -> [f64; KNOTS] {
    for row in 0..KNOTS {
        for below in 1..3.min(KNOTS - row) {
            let factor = band[row][below] / band[row][0];
            for entry in below..3 {
                band[row + below][entry - below] -= factor * band[row][entry];
            }
            values[row + below] -= factor * values[row];
        }
    }
    for row in (0..KNOTS).rev() {
        let known: f64 = (1..3.min(KNOTS - row))
            .map(|k| band[row][k] * values[row + k])
            .sum();
        values[row] = (values[row] - known) / band[row][0];
    }
    values
}
