//! The area under the ROC curve, row by row.
//!
//! For one class against the rest, a row is misranked by the share of the other side that is on the
//! wrong side of its score, ties counting half. Over either side, that averages to 1 − AUC.

use std::hint::select_unpredictable;

use crate::losses::ROUNDING;
use crate::parallel::Executor;

/// Binary searches run this many abreast, so that none waits for its own last step.
const LANES: usize = 8;

/// One class against the rest, under one set of predictions.
struct Curve {
    output: usize,
    /// The mean size of the original scores.
    size: f64,
    /// Of all rows, rising.
    scores: Vec<f64>,
    /// Before each score, and after the last: how far a row of the rest, and one of the class,
    /// would be misranked there.
    misranked: Vec<[f64; 2]>,
}

impl Curve {
    /// Each of `rows` is a score, and its weight as one of the rest and as one of the class.
    fn new(output: usize, size: f64, mut rows: Vec<(f64, [f64; 2])>) -> Self {
        rows.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut below = vec![[0.0; 2]; rows.len() + 1];
        for (place, (_, [rest, class])) in rows.iter().enumerate() {
            below[place + 1] = [below[place][0] + rest, below[place][1] + class];
        }
        let [all_rest, all_class] = below[rows.len()];
        let shares = |[rest, class]: [f64; 2]| [class / all_class, 1.0 - rest / all_rest];
        Self {
            output,
            size,
            scores: rows.iter().map(|row| row.0).collect(),
            misranked: below.into_iter().map(shares).collect(),
        }
    }

    /// The number of scores below each of `bounds`.
    #[inline(always)]
    fn count_below(&self, bounds: [f64; LANES]) -> [usize; LANES] {
        let (mut counts, mut length) = ([0; LANES], self.scores.len());
        while length > 1 {
            let half = length / 2;
            for (count, &bound) in counts.iter_mut().zip(&bounds) {
                let middle = *count + half;
                *count = select_unpredictable(self.scores[middle] < bound, middle, *count);
            }
            length -= half;
        }
        std::array::from_fn(|lane| {
            counts[lane] + usize::from(self.scores[counts[lane]] < bounds[lane])
        })
    }

    /// For a score that has `low` others below it, and ties with the rest up to `most`.
    #[inline(always)]
    fn misranked(&self, is_class: bool, low: usize, most: f64) -> f64 {
        let high = match self.scores[low..] {
            [next, ..] if next > most => low,
            [_, second, ..] if second > most => low + 1,
            _ => low + self.scores[low..].partition_point(|&other| other <= most),
        };
        let side = usize::from(is_class);
        0.5 * (self.misranked[low][side] + self.misranked[high][side])
    }
}

/// The rows that an AUC is taken over. Slices are rows by outputs, unless they say otherwise.
#[derive(Clone, Copy)]
pub struct Auc<'a> {
    /// One-hot.
    pub target: &'a [f64],
    pub original: &'a [f64],
    /// By row.
    pub weights: &'a [f64],
    /// By output: its share of the whole AUC.
    pub shares: &'a [f64],
    /// How much a row counts for each class, which is more where its side is rare.
    pub scales: &'a [f64],
    /// Scores tie if they differ by this share of their size. A shortcut and the model round apart.
    pub rounding: f64,
}

/// The curves of one set of predictions, among which any score can be placed.
pub struct Ranking<'a> {
    auc: Auc<'a>,
    curves: Vec<Curve>,
}

impl<'a> Auc<'a> {
    pub fn ranking(self, predicted: &[f64]) -> Ranking<'a> {
        let outputs = self.shares.len();
        let curve = |output: usize| {
            let cells = (output..self.target.len()).step_by(outputs);
            let size = cells
                .clone()
                .map(|cell| self.original[cell].abs())
                .sum::<f64>();
            let rows = cells.zip(self.weights).map(|(cell, &weight)| {
                let own = weight * f64::from(self.target[cell] > 0.0);
                (predicted[cell], [weight - own, own])
            });
            Curve::new(output, size / self.weights.len() as f64, rows.collect())
        };
        let counted = (0..outputs).filter(|&output| self.shares[output] > 0.0);
        Ranking {
            auc: self,
            curves: counted.map(curve).collect(),
        }
    }

    /// Add the fall of the AUC under each draw of `predictions` (features by draws by rows by
    /// outputs) to `sums` (features by rows). The weighted mean of the rows' values is that fall,
    /// and the standard error of that mean is DeLong's.
    pub fn add_changes(self, executor: &Executor, predictions: &[f64], sums: &mut [f64]) {
        let (rows, outputs) = (self.weights.len(), self.shares.len());
        let original = self.ranking(self.original);
        let curves = original.curves.iter();
        let before: Vec<_> = curves
            .map(|curve| original.of_rows(curve, 0, self.original))
            .collect();
        let jobs = predictions
            .chunks(predictions.len() / (sums.len() / rows))
            .zip(sums.chunks_mut(rows));
        executor.each(jobs, |(draws, sums)| {
            let draws = draws.chunks(rows * outputs);
            for predicted in draws.take_while(|_| !executor.stopped()) {
                let ranking = self.ranking(predicted);
                for (curve, before) in ranking.curves.iter().zip(&before) {
                    let mut changes = ranking.of_rows(curve, 0, predicted);
                    for (change, old) in changes.iter_mut().zip(before) {
                        *change -= old;
                        *change *= f64::from(change.abs() > ROUNDING);
                    }
                    self.add_values(curve.output, &changes, sums);
                }
            }
        });
    }

    fn add_values(self, output: usize, changes: &[f64], sums: &mut [f64]) {
        let cell = |row: usize| row * self.shares.len() + output;
        let (mut total, mut weight) = (0.0, 0.0);
        for (row, change) in changes.iter().enumerate() {
            let own = self.weights[row] * self.target[cell(row)];
            (total, weight) = (total + own * change, weight + own);
        }
        let mean = total / weight;
        for (row, (sum, change)) in sums.iter_mut().zip(changes).enumerate() {
            *sum += self.shares[output] * mean + self.scales[cell(row)] * (change - mean);
        }
    }
}

impl Ranking<'_> {
    /// The loss of each row from `first` on, if it alone had its `predicted` scores.
    pub fn losses(&self, first: usize, predicted: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        for curve in &self.curves {
            let scales = self
                .auc
                .scales
                .chunks_exact(self.auc.shares.len())
                .skip(first);
            let terms = scales.zip(self.of_rows(curve, first, predicted));
            for (loss, (scales, share)) in out.iter_mut().zip(terms) {
                *loss += scales[curve.output] * share;
            }
        }
    }

    fn of_rows(&self, curve: &Curve, first: usize, predicted: &[f64]) -> Vec<f64> {
        let outputs = self.auc.shares.len();
        let (rows, target) = (
            predicted.len() / outputs,
            &self.auc.target[first * outputs..],
        );
        let window = |score: f64| self.auc.rounding * (score.abs() + curve.size);
        let mut shares = Vec::with_capacity(rows + LANES);
        for start in (0..rows).step_by(LANES) {
            let cells: [usize; LANES] =
                std::array::from_fn(|lane| (start + lane).min(rows - 1) * outputs + curve.output);
            let lows =
                curve.count_below(cells.map(|cell| predicted[cell] - window(predicted[cell])));
            shares.extend(cells.iter().zip(lows).map(|(&cell, low)| {
                let most = predicted[cell] + window(predicted[cell]);
                curve.misranked(target[cell] > 0.0, low, most)
            }));
        }
        shares.truncate(rows);
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_of_the_rows_average_to_the_fall_of_the_auc() {
        let auc = Auc {
            target: &[0.0, 0.0, 1.0, 1.0],
            original: &[0.1, 0.2, 0.3, 0.4],
            weights: &[1.0; 4],
            shares: &[1.0],
            scales: &[2.0; 4],
            rounding: 0.0,
        };
        // One pair of four is reversed, and one ties.
        let mut sums = [0.0; 4];
        auc.add_changes(&Executor::default(), &[0.1, 0.4, 0.3, 0.4], &mut sums);
        assert_eq!(sums.iter().sum::<f64>() / 4.0, 0.375);
        auc.ranking(auc.original)
            .losses(0, &[0.1, 0.35, 0.2, 0.4], &mut sums);
        assert_eq!(sums, [0.0, 1.0, 0.5, 0.0]);
    }
}
