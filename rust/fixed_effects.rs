//! Taking the effects of all the levels of several categories out of a column, by least squares.

use crate::numbering::Numbering;
use crate::sums::{add_multiples, inner};

/// The solver stops once the levels explain this share of the sum of squares that they did at
/// first.
const TOLERANCE: f64 = 1e-9;
/// Only categories that are linked by long chains of rows need more steps than this.
const MAX_STEPS: usize = 2000;

/// Several categories, with the levels of all of them numbered in one run. The rows that agree on
/// all of them form a cell, and the solver passes over cells.
pub struct Categories {
    /// The cell of each row, and the number of rows of each cell.
    cells: Vec<u32>,
    sizes: Vec<f64>,
    /// Categories by cells.
    levels: Vec<Vec<u32>>,
    /// For each level, one over its number of rows.
    weights: Vec<f64>,
}

impl Categories {
    /// Each of `categories` gives the level of every row, counted from 0.
    pub fn new(categories: &[&[usize]]) -> Self {
        let (mut cells, mut count) = (vec![0; categories[0].len()], 0);
        let mut levels: Vec<Vec<u32>> = Vec::new();
        for own in categories {
            let mut numbering = Numbering::default();
            for (cell, &level) in cells.iter_mut().zip(*own) {
                *cell = numbering.number(u64::from(*cell) << 32 | level as u64);
            }
            let finer = || numbering.words.iter();
            for earlier in &mut levels {
                *earlier = finer().map(|word| earlier[(word >> 32) as usize]).collect();
            }
            levels.push(finer().map(|&word| count as u32 + word as u32).collect());
            count += own.iter().max().map_or(0, |last| last + 1);
        }
        let mut sizes = vec![0.0; levels[0].len()];
        cells.iter().for_each(|&cell| sizes[cell as usize] += 1.0);
        let mut found = Self {
            cells,
            sizes,
            levels,
            weights: vec![0.0; count],
        };
        let counts = found.by_level(&found.sizes).into_iter();
        found.weights = counts.map(|count| 1.0 / count.max(1.0)).collect();
        found
    }

    /// Leave only the residuals in `values`, by conjugate gradients on the normal equations.
    pub fn remove_effects(&self, values: &mut [f64]) {
        let mut totals = vec![0.0; self.sizes.len()];
        (self.cells.iter().zip(&*values)).for_each(|(&cell, value)| totals[cell as usize] += value);
        let (mut sums, mut effects) = (self.by_level(&totals), vec![0.0; self.weights.len()]);
        let (mut direction, mut explained) = self.means(&sums);
        let enough = TOLERANCE * explained;
        for _ in 0..MAX_STEPS {
            let mut changes = self.by_cell(&direction);
            (changes.iter_mut().zip(&self.sizes)).for_each(|(change, size)| *change *= size);
            let changes = self.by_level(&changes);
            let step = explained / inner(&direction, &changes);
            if explained <= enough || !step.is_finite() {
                break;
            }
            add_multiples(&mut effects, &[(step, &direction[..])]);
            add_multiples(&mut sums, &[(-step, &changes[..])]);
            let (mut means, left) = self.means(&sums);
            add_multiples(&mut means, &[(left / explained, &direction[..])]);
            (direction, explained) = (means, left);
        }
        let effects = self.by_cell(&effects);
        (values.iter_mut().zip(&self.cells))
            .for_each(|(value, &cell)| *value -= effects[cell as usize]);
    }

    /// Give the mean of each level, and the sum of squares that these means explain.
    fn means(&self, sums: &[f64]) -> (Vec<f64>, f64) {
        let means = Vec::from_iter(
            sums.iter()
                .zip(&self.weights)
                .map(|(sum, weight)| sum * weight),
        );
        let explained = inner(&means, sums);
        (means, explained)
    }

    /// Sum the cells' `values` within each level.
    fn by_level(&self, values: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.weights.len()];
        for levels in &self.levels {
            (levels.iter().zip(values)).for_each(|(&level, value)| sums[level as usize] += value);
        }
        sums
    }

    /// Sum the `effects` of each cell's levels.
    fn by_cell(&self, effects: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.sizes.len()];
        for levels in &self.levels {
            (sums.iter_mut().zip(levels)).for_each(|(sum, &level)| *sum += effects[level as usize]);
        }
        sums
    }
}
