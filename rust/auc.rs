//! The area under the ROC curve, row by row.
//!
//! For one class against the rest, a row is misranked by the share of the other side that is on the
//! wrong side of its score, ties counting half. Over either side, that averages to 1 − AUC.

use crate::losses::ROUNDING;
use crate::parallel::Executor;

/// The rows of one side, by rising score.
struct Side {
    scores: Vec<f64>,
    /// The share of the side's weight that comes before each score, and then 1.
    before: Vec<f64>,
}

impl Side {
    fn new(mut rows: Vec<(f64, f64)>) -> Self {
        rows.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut before = vec![0.0];
        before.extend(rows.iter().scan(0.0, |sum, (_, weight)| {
            *sum += weight;
            Some(*sum)
        }));
        let total = before[rows.len()];
        before.iter_mut().for_each(|sum| *sum /= total);
        Self {
            scores: rows.into_iter().map(|row| row.0).collect(),
            before,
        }
    }

    /// The share below `score`, and half of that within `window` of it.
    #[inline(always)]
    fn below(&self, score: f64, window: f64) -> f64 {
        let low = self.scores.partition_point(|&s| s < score - window);
        let high = match self.scores.get(low) {
            Some(&next) if next <= score + window => {
                low + self.scores[low..].partition_point(|&s| s <= score + window)
            }
            _ => low,
        };
        0.5 * (self.before[low] + self.before[high])
    }
}

/// One class against the rest, under one set of predictions.
struct Curve {
    output: usize,
    /// The mean size of the original scores.
    size: f64,
    rest: Side,
    class: Side,
}

/// Slices are rows by outputs, unless they say otherwise.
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
            let mut sides = [Vec::new(), Vec::new()];
            let mut size = 0.0;
            for (row, &weight) in self.weights.iter().enumerate() {
                let cell = row * outputs + output;
                sides[usize::from(self.target[cell] > 0.0)].push((predicted[cell], weight));
                size += self.original[cell].abs() / self.weights.len() as f64;
            }
            let [rest, class] = sides.map(Side::new);
            Curve {
                output,
                size,
                rest,
                class,
            }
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
            .map(|curve| original.of_rows(curve, self.original))
            .collect();
        let jobs = predictions
            .chunks(predictions.len() / (sums.len() / rows))
            .zip(sums.chunks_mut(rows));
        executor.each(jobs, |(draws, sums)| {
            let draws = draws.chunks(rows * outputs);
            for predicted in draws.take_while(|_| !executor.stopped()) {
                let ranking = self.ranking(predicted);
                for (curve, before) in ranking.curves.iter().zip(&before) {
                    let mut changes = ranking.of_rows(curve, predicted);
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
    /// The loss of `row` if it had these `predicted` scores.
    #[inline(always)]
    pub fn loss(&self, row: usize, predicted: &[f64]) -> f64 {
        let scales = &self.auc.scales[row * predicted.len()..];
        let of_curve = |curve: &Curve| {
            scales[curve.output] * self.misranked(curve, row, predicted[curve.output])
        };
        self.curves.iter().map(of_curve).sum()
    }

    fn of_rows(&self, curve: &Curve, predicted: &[f64]) -> Vec<f64> {
        let scores = predicted.chunks(self.auc.shares.len()).enumerate();
        scores
            .map(|(row, scores)| self.misranked(curve, row, scores[curve.output]))
            .collect()
    }

    #[inline(always)]
    fn misranked(&self, curve: &Curve, row: usize, score: f64) -> f64 {
        let window = self.auc.rounding * (score.abs() + curve.size);
        if self.auc.target[row * self.auc.shares.len() + curve.output] > 0.0 {
            1.0 - curve.rest.below(score, window)
        } else {
            curve.class.below(score, window)
        }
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
        assert_eq!(auc.ranking(auc.original).loss(2, &[0.2]), 0.5);
    }
}
