//! Chi-square tests of independence between residuals and other columns, on quantile bins.

use multiversion::multiversion;

use crate::error::{Result, require};
use crate::parallel::Executor;

pub const MAX_BINS: usize = 8;
/// Edges come from about this many evenly spaced rows: bins need only be roughly equal.
const EDGE_ROWS: usize = 128;
/// Rows are counted in this many bytes side by side, and in runs that cannot overflow one.
const LANES: usize = 64;
const RUN: usize = LANES * u8::MAX as usize;

/// Bin each value: count how many of its row's `bins − 1` quantiles it exceeds.
pub fn quantile_bins(
    executor: &Executor,
    values: &[f64],
    rows: usize,
    bins: usize,
    out: &mut [u8],
) {
    executor.each(
        values.chunks(rows).zip(out.chunks_mut(rows)),
        |(values, codes)| {
            // This map, its own inverse, puts floats in integer order, and integers sort faster.
            let ordered = |bits: i64| bits ^ ((bits >> 63) as u64 >> 1) as i64;
            let spaced = values.iter().step_by(rows.div_ceil(EDGE_ROWS));
            let mut sample: Vec<i64> = spaced
                .map(|value| ordered(value.to_bits() as i64))
                .collect();
            sample.sort_unstable();
            let mut edges = [f64::INFINITY; MAX_BINS];
            for bin in 1..bins {
                edges[bin - 1] =
                    f64::from_bits(ordered(sample[(sample.len() - 1) * bin / bins]) as u64);
            }
            codes.fill(0);
            for four in &edges.as_chunks().0[..(bins - 1).div_ceil(4)] {
                count_exceeded(values, *four, codes);
            }
        },
    );
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn count_exceeded(values: &[f64], edges: [f64; 4], codes: &mut [u8]) {
    for (code, value) in codes.iter_mut().zip(values) {
        *code += edges.iter().map(|edge| u8::from(value > edge)).sum::<u8>();
    }
}

/// Compute Pearson's statistic and its degrees of freedom for each row of `codes` against each of
/// its `partners`, which are rows of `probes`.
pub fn chi_squares(
    executor: &Executor,
    codes: &[u8],
    probes: &[u8],
    partners: &[usize],
    rows: usize,
    out: &mut [f64],
) -> Result<()> {
    let each = partners.len() / (codes.len() / rows);
    let jobs = partners.iter().zip(out.chunks_mut(2)).enumerate();
    let in_range = executor.map(jobs, |(place, (partner, out))| {
        let (codes, probe) = (
            &codes[place / each * rows..][..rows],
            &probes[partner * rows..][..rows],
        );
        out.copy_from_slice(&pearson(codes, probe));
        let bits = codes.iter().zip(probe).fold(0, |bits, (a, b)| bits | a | b);
        usize::from(bits) < MAX_BINS
    });
    require(!in_range.contains(&false), "bin codes must be below 8")
}

fn pearson(left: &[u8], right: &[u8]) -> [f64; 2] {
    let table = counts(left, right);
    let across = table.map(|row| f64::from(row.iter().sum::<u32>()));
    let down: [f64; MAX_BINS] =
        std::array::from_fn(|b| table.iter().map(|row| f64::from(row[b])).sum());
    let mut ratio = 0.0;
    for (row, across) in table.iter().zip(across) {
        for (&count, down) in row.iter().zip(down).filter(|cell| *cell.0 > 0) {
            ratio += f64::from(count) * f64::from(count) / (across * down);
        }
    }
    let free = |margins: [f64; MAX_BINS]| margins.iter().filter(|&&m| m > 0.0).count() as f64 - 1.0;
    [left.len() as f64 * (ratio - 1.0), free(across) * free(down)]
}

/// Count how often each pair of bins occurs. A pass for each pair takes a vector of rows at a step,
/// and so beats a single pass that counts one row at a time.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn counts(left: &[u8], right: &[u8]) -> [[u32; MAX_BINS]; MAX_BINS] {
    let mut table = [[0; MAX_BINS]; MAX_BINS];
    for (left, right) in left.chunks(RUN).zip(right.chunks(RUN)) {
        let [height, width] = [left, right].map(|codes| {
            codes
                .iter()
                .fold(0, |top, code| top.max(code % MAX_BINS as u8))
                + 1
        });
        // The padding is no pair.
        let mut pairs = vec![u8::MAX; left.len().next_multiple_of(LANES)];
        for (pair, (a, b)) in pairs.iter_mut().zip(left.iter().zip(right)) {
            *pair = a.wrapping_mul(MAX_BINS as u8) | b;
        }
        for a in 0..height {
            for b in 0..width {
                table[usize::from(a)][usize::from(b)] +=
                    occurrences(&pairs, a * MAX_BINS as u8 + b);
            }
        }
    }
    table
}

/// Count the bytes that equal `wanted`. Inlined, this would compare whole words in place of bytes.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn occurrences(bytes: &[u8], wanted: u8) -> u32 {
    let mut lanes = [0u8; LANES];
    for bytes in bytes.as_chunks::<LANES>().0 {
        for (lane, &byte) in lanes.iter_mut().zip(bytes) {
            *lane += u8::from(byte == wanted);
        }
    }
    lanes.into_iter().map(u32::from).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn perfect_and_absent_association() {
        assert_eq!(pearson(&[0, 0, 1, 1], &[0, 0, 1, 1]), [4.0, 1.0]);
        assert_eq!(pearson(&[0, 0, 1, 1], &[0, 1, 0, 1]), [0.0, 1.0]);
    }

    #[test]
    fn counts_of_many_runs_do_not_overflow() {
        let codes = [vec![0; 3 * RUN], vec![7; 5]].concat();
        let table = counts(&codes, &codes);
        assert_eq!([table[0][0], table[7][7]], [3 * RUN as u32, 5]);
    }
}
