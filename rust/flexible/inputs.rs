//! A column as a learner sees it: bins for trees, and a few smooth terms in fixed point.

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use super::scale::{Scale, sorted_sample};
use crate::row_sets::RowSet;
use crate::sorting::count_below;
use crate::thresholds::MANY_LEVELS;

/// A term of one standard deviation.
pub const TERM_UNIT: f64 = 512.0;
/// Terms and gradients stay within this, so that 512 of their products fit in 32 bits.
pub const LIMIT: f64 = 2047.0;
/// The most frequent levels get a term each. The others are left to the trees.
const LEVEL_TERMS: usize = 5;
/// With fewer rows to a bin, searching the bins would cost more than filling them.
const ROWS_PER_BIN: usize = 64;
const MIN_BINS: usize = 16;
/// The width of a prediction's bins: a quarter of a deviation.
const SCORE_BIN: i16 = 128;
pub const MAX_BINS: usize = 256;

#[derive(Clone)]
pub struct Input {
    pub bins: Vec<u8>,
    pub bin_count: usize,
    /// Whether the order of the bins means nothing.
    pub is_nominal: bool,
    pub terms: Vec<Vec<i16>>,
    /// For a category of many levels, each row's level. It is `level_count` for an unseen one.
    /// Any other input has none.
    pub levels: Vec<u32>,
    pub level_count: usize,
}

impl Input {
    /// A prediction that is about standard. It needs no encoder, and so no sorting.
    pub fn of_scores(scores: &[f64]) -> Self {
        Self::of_fixed_scores(fixed_points(scores))
    }

    pub fn of_fixed_scores(scores: Vec<i16>) -> Self {
        let bin = |&score: &i16| ((score + LIMIT as i16) / SCORE_BIN) as u8;
        Self {
            bins: scores.iter().map(bin).collect(),
            bin_count: usize::from(bin(&(LIMIT as i16))) + 1,
            is_nominal: false,
            terms: curves(scores),
            levels: Vec::new(),
            level_count: 0,
        }
    }

    /// Centre every term within the `levels` of a category, so that a fit allows for their effects.
    pub fn centred_within(&self, levels: &[usize]) -> Self {
        let mut input = self.clone();
        let mut sizes = vec![0; levels.iter().max().map_or(0, |last| last + 1)];
        levels.iter().for_each(|&level| sizes[level] += 1);
        for term in &mut input.terms {
            let mut means = vec![0; sizes.len()];
            for (&level, &value) in levels.iter().zip(&*term) {
                means[level] += i64::from(value);
            }
            for (mean, &size) in means.iter_mut().zip(&sizes) {
                *mean /= i64::max(size, 1);
            }
            for (&level, value) in levels.iter().zip(term) {
                let centred = i64::from(*value) - means[level];
                *value = centred.clamp(-LIMIT as i64, LIMIT as i64) as i16;
            }
        }
        input
    }

    pub fn take(&self, rows: &RowSet) -> Self {
        Self {
            bins: rows.take(&self.bins),
            terms: self.terms.iter().map(|term| rows.take(term)).collect(),
            levels: match self.levels.is_empty() {
                true => Vec::new(),
                false => rows.take(&self.levels),
            },
            ..*self
        }
    }
}

/// Make three terms of a number: its scores, a fold at zero, and a plateau beyond one deviation.
fn curves(scores: Vec<i16>) -> Vec<Vec<i16>> {
    let unit = TERM_UNIT as i16;
    let fold = scores.iter().map(|score| score.abs()).collect();
    let mut plateau = scores.clone();
    plateau
        .iter_mut()
        .for_each(|score| *score = (*score).min(unit).max(-unit));
    vec![scores, fold, plateau]
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
pub fn fixed_points(values: &[f64]) -> Vec<i16> {
    let mut terms = vec![0; values.len()];
    (terms.iter_mut().zip(values)).for_each(|(term, &value)| *term = fixed_point(value));
    terms
}

/// Convert a value in standard deviations to a term. A missing value counts as the mean.
#[inline(always)]
pub fn fixed_point(value: f64) -> i16 {
    // Adding 1.5 × 2^52 rounds to a whole number, and leaves it in the lowest bits.
    let rounded = (value * TERM_UNIT).clamp(-LIMIT, LIMIT) + 6_755_399_441_055_744.0;
    if value.is_nan() {
        0
    } else {
        rounded.to_bits() as i16
    }
}

#[derive(Serialize, Deserialize)]
pub enum Encoder {
    /// Levels are numbered from 0 by falling frequency; any other value is an unseen level.
    Nominal { levels: usize },
    Ordered {
        /// The largest value of each bin but the last. Bin 0 is for missing values.
        edges: Vec<f64>,
        standard: Scale,
        normal: Scale,
        has_missing: bool,
    },
}

impl Encoder {
    pub fn of(values: &[f64], is_nominal: bool) -> Self {
        match is_nominal {
            true => Self::nominal(values),
            false => Self::ordered(values),
        }
    }

    pub fn nominal(codes: &[f64]) -> Self {
        let last = codes.iter().copied().fold(0.0, f64::max);
        Self::Nominal {
            levels: (last.min(codes.len().max(MAX_BINS) as f64) as usize) + 1,
        }
    }

    pub fn ordered(values: &[f64]) -> Self {
        let sorted = sorted_sample(values);
        let bins = (values.len() / ROWS_PER_BIN).clamp(MIN_BINS, MAX_BINS - 1);
        Self::Ordered {
            edges: bin_edges(&sorted, bins),
            standard: Scale::standard(&sorted),
            normal: Scale::normal(&sorted),
            has_missing: values.iter().any(|value| value.is_nan()),
        }
    }

    pub fn encode(&self, values: &[f64]) -> Input {
        let indicator = |holds: bool| i16::from(holds) * (2.0 * TERM_UNIT) as i16;
        match self {
            &Self::Nominal { levels } => {
                let codes = known_levels(values, levels);
                // The rarest levels share the last bin with the unseen ones.
                let last = levels.min(MAX_BINS - 1);
                let bins = Vec::from_iter(codes.iter().map(|&code| code.min(last as u32) as u8));
                let term = |level| bins.iter().map(|&bin| indicator(bin == level)).collect();
                Input {
                    terms: (0..(levels - 1).min(LEVEL_TERMS) as u8).map(term).collect(),
                    bins,
                    bin_count: last + 1,
                    is_nominal: true,
                    levels: match levels > MANY_LEVELS {
                        true => codes,
                        false => Vec::new(),
                    },
                    level_count: levels,
                }
            }
            Self::Ordered {
                edges,
                standard,
                normal,
                has_missing,
            } => {
                let mut terms = vec![fixed_points(&standard.scores(values))];
                // A function of k values has k − 1 degrees of freedom.
                if edges.len() > 1 {
                    terms.extend(curves(fixed_points(&normal.scores(values))));
                    terms.truncate(edges.len());
                }
                if *has_missing {
                    terms.push(
                        values
                            .iter()
                            .map(|value| indicator(value.is_nan()))
                            .collect(),
                    );
                }
                let bin = |(below, value): (u32, &f64)| below as u8 + u8::from(!value.is_nan());
                Input {
                    bins: count_below(edges, values)
                        .into_iter()
                        .zip(values)
                        .map(bin)
                        .collect(),
                    bin_count: edges.len() + 2,
                    is_nominal: false,
                    terms,
                    levels: Vec::new(),
                    level_count: 0,
                }
            }
        }
    }
}

/// Convert codes to integers, with `levels` for any that is not among so many.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn known_levels(codes: &[f64], levels: usize) -> Vec<u32> {
    let (mut found, unseen) = (vec![0; codes.len()], levels as f64);
    for (level, &code) in found.iter_mut().zip(codes) {
        let known = if (code >= 0.0) & (code < unseen) {
            code.trunc()
        } else {
            unseen
        };
        // Adding 2^52 leaves a whole number in the lowest bits.
        *level = (known + 4_503_599_627_370_496.0).to_bits() as u32;
    }
    found
}

/// Give each value a bin if there are few. Else make bins of about equal count that keep ties
/// together.
pub fn bin_edges(sorted: &[f64], bins: usize) -> Vec<f64> {
    let runs: Vec<&[f64]> = sorted.chunk_by(|a, b| a == b).collect();
    let (mut edges, mut below, mut current) = (Vec::new(), 0, 0);
    for (index, run) in runs.iter().enumerate() {
        let bin = (2 * below + run.len()) * bins / (2 * sorted.len());
        if index > 0 && (bin > current || runs.len() <= bins) {
            edges.push(runs[index - 1][0]);
        }
        (below, current) = (below + run.len(), bin);
    }
    edges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn missing_values_and_a_dominant_value_have_bins_of_their_own() {
        let mut values: Vec<f64> = (-20..20).map(f64::from).collect();
        values.extend([0.0; 900]);
        let bins = Encoder::ordered(&values)
            .encode(&[f64::NAN, -1.0, 0.0, 1.0])
            .bins;
        assert_eq!(bins, [0, 1, 2, 3]);
    }
}
