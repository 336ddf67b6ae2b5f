//! Taking the effects of all the levels of several categories out of a column, by least squares.

/// The solver stops once the levels explain this share of the sum of squares that they did at
/// first.
const TOLERANCE: f64 = 1e-9;
/// Only categories that are linked by long chains of rows need more steps than this.
const MAX_STEPS: usize = 2000;

/// Several categories, with the levels of all of them numbered in one run.
pub struct Categories {
    levels: Vec<Vec<u32>>,
    /// For each level, one over its number of rows.
    weights: Vec<f64>,
}

impl Categories {
    /// Each of `categories` gives the level of every row, counted from 0.
    pub fn new(categories: &[&[usize]]) -> Self {
        let (mut levels, mut counts) = (Vec::new(), Vec::new());
        for own in categories {
            let first = counts.len();
            counts.resize(first + own.iter().max().map_or(0, |last| last + 1), 0.0);
            own.iter().for_each(|level| counts[first + level] += 1.0);
            levels.push(own.iter().map(|level| (first + level) as u32).collect());
        }
        let weights = counts.iter().map(|&count| 1.0 / f64::max(count, 1.0));
        Self {
            levels,
            weights: weights.collect(),
        }
    }

    /// Leave only the residuals in `values`, by conjugate gradients on the normal equations.
    pub fn remove_effects(&self, values: &mut [f64]) {
        let (mut direction, mut explained) = self.means(values);
        let (enough, mut change) = (TOLERANCE * explained, vec![0.0; values.len()]);
        for _ in 0..MAX_STEPS {
            change.fill(0.0);
            for levels in &self.levels {
                for (change, &level) in change.iter_mut().zip(levels) {
                    *change += direction[level as usize];
                }
            }
            let step = explained / change.iter().map(|one| one * one).sum::<f64>();
            if explained <= enough || !step.is_finite() {
                return;
            }
            for (value, change) in values.iter_mut().zip(&change) {
                *value -= step * change;
            }
            let (means, left) = self.means(values);
            for (direction, mean) in direction.iter_mut().zip(means) {
                *direction = mean + left / explained * *direction;
            }
            explained = left;
        }
    }

    /// Give the mean of each level, and the sum of squares that these means explain.
    fn means(&self, values: &[f64]) -> (Vec<f64>, f64) {
        let (mut sums, mut explained) = (vec![0.0; self.weights.len()], 0.0);
        for levels in &self.levels {
            for (&level, value) in levels.iter().zip(values) {
                sums[level as usize] += value;
            }
        }
        for (sum, weight) in sums.iter_mut().zip(&self.weights) {
            explained += *sum * *sum * weight;
            *sum *= weight;
        }
        (sums, explained)
    }
}
