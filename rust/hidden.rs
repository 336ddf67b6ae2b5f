//! A hidden layer with columns replaced: every unit's input moves by slope × change.
//!
//! A kernel machine is such a layer, with a unit for each of its vectors.

use multiversion::multiversion;

use crate::error::{Invalid, Result};
use crate::linear::Replaced;
use crate::parallel::Executor;

/// Units are taken this many at a time, so that their inputs stay in the first cache.
const TILE: usize = 256;
/// Rows of one job.
const RUN: usize = 32;
/// Sums run in this many lanes, so every instruction set adds in the same order.
const LANES: usize = 8;

#[derive(Clone, Copy)]
pub enum Activation {
    Identity,
    Relu,
    Tanh,
    Logistic,
    Exp,
    Power(u32),
}

impl Activation {
    /// As `Activation` in the package's `_records.py` numbers them.
    pub fn numbered(number: u8, degree: u32) -> Result<Self> {
        use Activation::*;
        let all = [Identity, Relu, Tanh, Logistic, Exp, Power(degree)];
        let found = all.get(usize::from(number)).copied();
        found.ok_or_else(|| Invalid(format!("unknown activation {number}")))
    }

    #[inline(always)]
    fn apply(self, units: &mut [f64]) {
        #[inline(always)]
        fn each(units: &mut [f64], function: impl Fn(f64) -> f64) {
            units.iter_mut().for_each(|unit| *unit = function(*unit));
        }
        match self {
            Self::Identity => {}
            Self::Relu => each(units, |x| if x < 0.0 { 0.0 } else { x }),
            Self::Tanh => each(units, |x| 1.0 - 2.0 / (exp(2.0 * x) + 1.0)),
            Self::Logistic => each(units, |x| 1.0 / (1.0 + exp(-x))),
            Self::Exp => each(units, exp),
            Self::Power(2) => each(units, |x| x * x),
            Self::Power(3) => each(units, |x| x * x * x),
            Self::Power(degree) => each(units, |x| x.powi(degree as i32)),
        }
    }
}

/// Compute the exponential to about 1e-15, in steps that the compiler vectorises. The standard
/// library's is a call for each number.
#[inline(always)]
fn exp(x: f64) -> f64 {
    // Adding this rounds to a whole number, which lands in the low bits.
    const ROUNDER: f64 = 6_755_399_441_055_744.0;
    // ln 2 in two parts, of which the first times a small whole number is exact.
    const LN_2: (f64, f64) = (0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10);
    const TERMS: [f64; 13] = {
        let (mut terms, mut power) = ([1.0; 13], 1);
        while power < terms.len() {
            terms[power] = terms[power - 1] / power as f64;
            power += 1;
        }
        terms
    };
    let x = x.clamp(-708.0, 709.0);
    let rounded = x * std::f64::consts::LOG2_E + ROUNDER;
    let doublings = rounded - ROUNDER;
    let rest = x - doublings * LN_2.0 - doublings * LN_2.1;
    // Even and odd powers apart, so that neither waits for the other.
    let (square, mut even, mut odd) = (rest * rest, TERMS[12], TERMS[11]);
    for power in [10, 8, 6, 4, 2] {
        even = even * square + TERMS[power];
        odd = odd * square + TERMS[power - 1];
    }
    let series = 1.0 + rest * (odd + rest * even);
    series * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}

pub struct Layer<'a> {
    /// The block's columns by units.
    pub slopes: &'a [f64],
    /// Outputs by units.
    pub weights: &'a [f64],
    pub width: usize,
    pub activation: Activation,
    /// Every unit's input also holds this multiple of the row's squared length.
    pub curvature: f64,
}

/// Compute the change of the outputs, as features by rows by draws by outputs. `units` are the
/// inputs of the units, rows by units, and `values` the block's columns by rows.
pub fn hidden_moves(
    executor: &Executor,
    layer: &Layer,
    units: &[f64],
    values: &[f64],
    block: &Replaced,
    out: &mut [f64],
) {
    let outputs = layer.weights.len() / layer.width;
    let of_row = |row: usize| &units[row * layer.width..][..layer.width];
    let mut originals = vec![0.0; block.rows * outputs];
    executor.each(originals.chunks_mut(outputs).enumerate(), |(row, sums)| {
        sum_outputs(layer, of_row(row), &[], 0.0, sums, &mut [0.0; TILE])
    });
    let row_size = block.count * outputs;
    let by_feature = block
        .features
        .iter()
        .zip(out.chunks_mut(block.rows * row_size));
    let jobs = by_feature.flat_map(|(columns, out)| {
        let runs = out.chunks_mut(RUN * row_size).enumerate();
        runs.map(move |(run, out)| (columns, run * RUN, out))
    });
    executor.each(jobs, |(columns, first, out)| {
        let (mut shifts, mut tile) = (Vec::new(), [0.0; TILE]);
        let cells = out.chunks_mut(outputs).enumerate();
        for (cell, sums) in cells.take_while(|_| !executor.stopped()) {
            let (row, draw) = (first + cell / block.count, cell % block.count);
            let mut bend = 0.0;
            shifts.clear();
            for column in columns.clone() {
                let (new, old) = (
                    block.draw(column, draw)[row],
                    values[column * block.rows + row],
                );
                if new != old {
                    shifts.push((column, new - old));
                    bend += layer.curvature * (new - old) * (new + old);
                }
            }
            if shifts.is_empty() {
                sums.fill(0.0);
                continue;
            }
            sum_outputs(layer, of_row(row), &shifts, bend, sums, &mut tile);
            let pairs = sums.iter_mut().zip(&originals[row * outputs..]);
            pairs.for_each(|(sum, original)| *sum -= original);
        }
    });
}

/// Sum one row's outputs, once each column of `shifts` has moved and every unit has moved by
/// `bend`.
#[multiversion(targets("x86_64+avx2"))]
fn sum_outputs(
    layer: &Layer,
    units: &[f64],
    shifts: &[(usize, f64)],
    bend: f64,
    sums: &mut [f64],
    tile: &mut [f64; TILE],
) {
    sums.fill(0.0);
    for (start, units) in (0..).step_by(TILE).zip(units.chunks(TILE)) {
        let tile = &mut tile[..units.len()];
        let slopes = |column: usize| &layer.slopes[column * layer.width + start..][..units.len()];
        let (column, shift) = shifts.first().copied().unwrap_or((0, 0.0));
        for ((moved, unit), slope) in tile.iter_mut().zip(units).zip(slopes(column)) {
            *moved = unit + bend + slope * shift;
        }
        for &(column, shift) in shifts.iter().skip(1) {
            let pairs = tile.iter_mut().zip(slopes(column));
            pairs.for_each(|(moved, slope)| *moved += slope * shift);
        }
        layer.activation.apply(tile);
        for (sum, weights) in sums.iter_mut().zip(layer.weights.chunks(layer.width)) {
            *sum += dot(tile, &weights[start..][..units.len()]);
        }
    }
}

#[inline(always)]
fn dot(left: &[f64], right: &[f64]) -> f64 {
    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (a, b) in left.iter().zip(right) {
        for lane in 0..LANES {
            lanes[lane] += a[lane] * b[lane];
        }
    }
    let rest = left_rest.iter().zip(right_rest).map(|(a, b)| a * b);
    lanes.iter().sum::<f64>() + rest.sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_exponential_is_accurate_over_its_whole_range() {
        for step in -70_000..70_000 {
            let x = f64::from(step) * 0.010_03;
            assert!((exp(x) / x.exp() - 1.0).abs() < 1e-15, "{x}");
        }
        assert!(exp(f64::NAN).is_nan());
        assert!(exp(f64::NEG_INFINITY) < 1e-300);
    }
}
