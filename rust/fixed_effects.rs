//! Taking the effects of all the levels of several categories out of a column, by least squares.

use crate::numbering::Numbering;
use crate::sums::{add_multiples, inner};

/// The solver stops once the levels explain this share of the sum of squares that they did at
/// first.
const TOLERANCE: f64 = 1e-9;
/// Only categories that are linked by long chains of rows need more steps than this.
const MAX_STEPS: usize = 2000;

pub const MAX_CATEGORIES: usize = 3;

/// Several categories, with the levels of all of them numbered in one run. The rows that agree on
/// all of them form a cell, and the solver passes over cells.
pub struct Categories {
    /// The cell of each row, and the number of rows of each cell.
    cells: Vec<u32>,
    sizes: Vec<f64>,
    /// The levels of each cell. With fewer categories, the spare places hold levels of weight 0.
    levels: Vec<[u32; MAX_CATEGORIES]>,
    /// For each level, one over its number of rows.
    weights: Vec<f64>,
}

impl Categories {
    /// Each of `categories` gives the level of every row, counted from 0.
    pub fn new(categories: &[&[usize]]) -> Self {
        let (mut cells, mut count) = (vec![0; categories[0].len()], MAX_CATEGORIES);
        let mut levels = vec![std::array::from_fn(|place| place as u32)];
        for (place, own) in categories.iter().enumerate() {
            let mut numbering = Numbering::default();
            for (cell, &level) in cells.iter_mut().zip(*own) {
                *cell = numbering.number(u64::from(*cell) << 32 | level as u64);
            }
            let finer = |&word: &u64| {
                let mut own: [u32; MAX_CATEGORIES] = levels[(word >> 32) as usize];
                own[place] = count as u32 + word as u32;
                own
            };
            levels = numbering.words.iter().map(finer).collect();
            count += own.iter().max().map_or(0, |last| last + 1);
        }
        let mut sizes = vec![0.0; levels.len()];
        cells.iter().for_each(|&cell| sizes[cell as usize] += 1.0);
        let mut found = Self {
            cells,
            sizes,
            levels,
            weights: vec![0.0; count],
        };
        let counts = found.by_level(&found.sizes).into_iter();
        found.weights = counts.map(|count| 1.0 / count.max(1.0)).collect();
        found.weights[..MAX_CATEGORIES].fill(0.0);
        found
    }

    /// Leave only the residuals in `values`, by conjugate gradients on the normal equations. The
    /// values must be about centred, since the tolerance is a share of what the levels explain.
    pub fn remove_effects(&self, values: &mut [f64]) {
        let mut totals = vec![0.0; self.sizes.len()];
        (self.cells.iter().zip(&*values)).for_each(|(&cell, value)| totals[cell as usize] += value);
        let (mut sums, mut effects) = (self.by_level(&totals), vec![0.0; self.weights.len()]);
        let (mut direction, mut explained) = self.means(&sums);
        let enough = TOLERANCE * explained;
        for _ in 0..MAX_STEPS {
            let changes = self.normal_product(&direction);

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
        for (value, &cell) in values.iter_mut().zip(&self.cells) {
            *value -= total_effect(&self.levels[cell as usize], &effects);
        }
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
        for (levels, value) in self.levels.iter().zip(values) {
            levels
                .iter()
                .for_each(|&level| sums[level as usize] += value);
        }
        sums
    }

    /// Sum within each level what these `effects` add to its rows.
    fn normal_product(&self, effects: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; effects.len()];
        for (levels, size) in self.levels.iter().zip(&self.sizes) {
            let total = size * total_effect(levels, effects);
            levels
                .iter()
                .for_each(|&level| sums[level as usize] += total);
        }
        sums
    }
}

fn total_effect(levels: &[u32; MAX_CATEGORIES], effects: &[f64]) -> f64 {
    levels.iter().map(|&level| effects[level as usize]).sum()
}
