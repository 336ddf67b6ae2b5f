//! The smooth part of a learner: Newton steps on terms that are chosen by forward selection.

use std::ops::Range;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use super::dot::{dot, dots, multiply};
use super::gradients::{Gradients, Objective};
use super::inputs::{LIMIT, TERM_UNIT};
use super::scale::rough_log2;
use crate::parallel::Executor;

/// Terms screened into each step, and the most that a fit holds. Products grow as their square.
const SCREENED: usize = 16;
const MAX_TERMS: usize = 40;
/// A step that gains a smaller chi-square than this is the last.
const CONVERGED: f64 = 4.0;
/// 2 ln 2: the best of m useless terms gains about 2 ln m.
const SEARCH_COST: f64 = 1.386;
/// Useless terms bias a test by their number over the root of the rows. With fewer candidates than
/// this multiple of that root, the search is charged in proportion.
const HARMLESS_TERMS: f64 = 2.5;
/// A term that the others explain but for this share would fit their rounding.
const COLLINEAR: f64 = 1e-4;
/// The ridge on each term, in rows of full weight. It bounds a step where classes separate.
const RIDGE: f64 = 0.02;
/// Rows whose weighted terms stay in the cache while all their products are taken.
const RUN: usize = 2048;

#[derive(Clone, Copy)]
pub struct SelectionRule {
    /// The most Newton steps.
    pub steps: usize,
    /// The least chi-square above which a term enters.
    pub entry: f64,
    /// Whether the learner also searches for products of two inputs.
    pub seeks_pairs: bool,
}

impl SelectionRule {
    /// The chi-square that the term of this rank needs, among so many candidates. As in a search at
    /// a fixed false discovery rate, it is high where few terms matter, and falls as many do.
    fn bar(self, rank: usize, candidates: usize, rows: usize) -> f64 {
        let crowding = (candidates as f64 / (HARMLESS_TERMS * (rows as f64).sqrt())).min(1.0);
        self.entry
            .max(crowding * SEARCH_COST * rough_log2(candidates as f64 / rank as f64))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Additive {
    intercept: f32,
    /// Each chosen term, with its slope.
    slopes: Vec<(usize, f32)>,
}

impl Additive {
    /// Improve the scores of `objective`, which start at `intercept`.
    /// Also gives the chi-square with which each term entered.
    pub fn fit(
        executor: &Executor,
        terms: &[&[i16]],
        objective: &mut Objective,
        intercept: f32,
        rule: SelectionRule,
    ) -> (Self, Vec<f64>) {
        let constant = vec![TERM_UNIT as i16; objective.scores.len()];
        let moments: Vec<Moments> = terms
            .iter()
            .map(|term| Moments::of(term, &constant))
            .collect();
        let mut fit = Self {
            intercept,
            slopes: Vec::new(),
        };
        let mut entries = vec![0.0; terms.len()];
        for _ in (0..rule.steps).take_while(|_| !executor.stopped()) {
            let gradients = objective.gradients();
            let total = dot(&constant, &gradients.slopes) as f64;
            let pulls: Vec<f64> = terms
                .iter()
                .map(|t| dot(t, &gradients.slopes) as f64)
                .collect();
            let mut block: Vec<usize> = fit.slopes.iter().map(|&(term, _)| term).collect();
            let held = block.len();
            block.extend(screen(&pulls, total / TERM_UNIT, &moments, &block));

            let mut columns = vec![&constant[..]];
            columns.extend(block.iter().map(|&term| terms[term]));
            let right = [total]
                .into_iter()
                .chain(block.iter().map(|&term| pulls[term]));
            let gram = weighted_gram(executor, &columns, &gradients);
            let moves = forward_select(
                gram,
                right.collect(),
                1 + held,
                gradients.dispersion,
                |rank| rule.bar(rank, terms.len(), constant.len()),
            );
            for step in &moves {
                let change = (step.size * gradients.unit) as f32;
                add_term(&mut objective.scores, change, columns[step.column]);
                match step.column {
                    0 => fit.intercept += change * TERM_UNIT as f32,
                    column if column <= held => fit.slopes[column - 1].1 += change,
                    column => {
                        fit.slopes.push((block[column - 1], change));
                        entries[block[column - 1]] = step.gain;
                    }
                }
            }
            if moves.iter().map(|step| step.gain).sum::<f64>() < CONVERGED {
                break;
            }
        }
        (fit, entries)
    }

    pub fn add_to(&self, scores: &mut [f32], terms: &[&[i16]]) {
        scores.iter_mut().for_each(|score| *score += self.intercept);
        for &(term, slope) in &self.slopes {
            add_term(scores, slope, terms[term]);
        }
    }
}

struct Moments {
    mean: f64,
    /// The sum of squares about the mean.
    scatter: f64,
}

impl Moments {
    fn of(term: &[i16], constant: &[i16]) -> Self {
        let [total, squares] = dots(term, [constant, term]);
        let total = total as f64 / TERM_UNIT;
        let mean = total / term.len().max(1) as f64;
        Self {
            mean,
            scatter: squares as f64 - total * mean,
        }
    }
}

/// Find the terms outside `held` that are most correlated with the gradients, whose sum is `total`.
fn screen(pulls: &[f64], total: f64, moments: &[Moments], held: &[usize]) -> Vec<usize> {
    let strength = |term: usize| {
        let centred = pulls[term] - moments[term].mean * total;
        centred * centred / moments[term].scatter
    };
    let open = (0..pulls.len()).filter(|term| moments[*term].scatter > 1.0 && !held.contains(term));
    let mut ranked: Vec<(usize, f64)> = open.map(|term| (term, strength(term))).collect();
    ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
    ranked.truncate(SCREENED.min(MAX_TERMS - held.len()));
    ranked.into_iter().map(|(term, _)| term).collect()
}

/// Compute Σ weight · a · b for all pairs of columns, and add the ridge.
fn weighted_gram(executor: &Executor, columns: &[&[i16]], gradients: &Gradients) -> Vec<Vec<f64>> {
    let (width, weights) = (columns.len(), &gradients.weights);
    let lower = executor.sum_over_rows(weights.len(), |rows| {
        let mut lower = vec![0; width * width];
        for start in rows.clone().step_by(RUN) {
            add_products(
                columns,
                weights,
                start..(start + RUN).min(rows.end),
                &mut lower,
            );
        }
        lower
    });
    let entry = |a: usize, b: usize| {
        let ridge = if a == b {
            RIDGE * TERM_UNIT * TERM_UNIT
        } else {
            0.0
        };
        (lower[a.max(b) * width + a.min(b)] as f64 + ridge) * LIMIT
    };
    (0..width)
        .map(|a| (0..width).map(|b| entry(a, b)).collect())
        .collect()
}

#[multiversion(targets("x86_64+avx2"))]
fn add_products(columns: &[&[i16]], weights: &[i16], rows: Range<usize>, lower: &mut [i64]) {
    let root = |&weight: &i16| {
        ((f32::from(weight) / LIMIT as f32).sqrt() * 32767.0 + 12_582_912.0).to_bits() as i16
    };
    let roots: Vec<i16> = weights[rows.clone()].iter().map(root).collect();
    let mut weighted = vec![0; columns.len() * rows.len()];
    for (out, column) in weighted.chunks_mut(rows.len()).zip(columns) {
        multiply(&column[rows.clone()], &roots, out);
    }
    let weighted: Vec<&[i16]> = weighted.chunks(rows.len()).collect();
    for (a, out) in lower.chunks_mut(columns.len()).enumerate() {
        // Four at a time. What this writes past the diagonal is never read.
        for (first, out) in (0..=a).step_by(4).zip(out.chunks_mut(4)) {
            let four = [0, 1, 2, 3].map(|k| weighted[(first + k).min(a)]);
            for (sum, product) in out.iter_mut().zip(dots(weighted[a], four)) {
                *sum += product;
            }
        }
    }
}

struct Move {
    column: usize,
    size: f64,
    /// The chi-square that the column adds to those before it.
    gain: f64,
}

/// Solve gram · moves = right on the first `forced` columns, and on those of the others that pay
/// their way. This is Gaussian elimination that always pivots on the column with the most to add.
fn forward_select(
    mut gram: Vec<Vec<f64>>,
    mut right: Vec<f64>,
    forced: usize,
    dispersion: f64,
    bar: impl Fn(usize) -> f64,
) -> Vec<Move> {
    let width = right.len();
    let least: Vec<f64> = (0..width)
        .map(|column| COLLINEAR * gram[column][column])
        .collect();
    let (mut moves, mut eliminated) = (Vec::new(), Vec::new());
    for turn in 0..width {
        let candidates = if turn < forced {
            turn..turn + 1
        } else {
            forced..width
        };
        let usable = candidates.filter(|&column| gram[column][column] > least[column]);
        let gains = usable.map(|c| (c, right[c] * right[c] / gram[c][c] / dispersion));
        let best = gains.reduce(|best, next| if next.1 > best.1 { next } else { best });
        let Some((column, gain)) = best.filter(|best| turn < forced || best.1 > bar(moves.len()))
        else {
            continue;
        };
        let (row, value) = (gram[column].clone(), right[column]);
        let factors: Vec<f64> = row.iter().map(|entry| entry / row[column]).collect();
        for ((other, right), factor) in gram.iter_mut().zip(&mut right).zip(&factors) {
            other
                .iter_mut()
                .zip(&row)
                .for_each(|(entry, by)| *entry -= factor * by);
            *right -= factor * value;
        }
        moves.push(Move {
            column,
            size: value / row[column],
            gain,
        });
        eliminated.push(factors);
    }
    for later in (0..moves.len()).rev() {
        let (column, size) = (moves[later].column, moves[later].size);
        for (earlier, factors) in moves[..later].iter_mut().zip(&eliminated) {
            earlier.size -= factors[column] * size;
        }
    }
    moves
}

#[multiversion(targets("x86_64+avx2"))]
fn add_term(scores: &mut [f32], slope: f32, term: &[i16]) {
    for (score, &value) in scores.iter_mut().zip(term) {
        *score += slope * f32::from(value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selection_solves_the_system_of_the_columns_that_pay() {
        let gram = vec![
            vec![2.0, 1.0, 0.0],
            vec![1.0, 2.0, 0.0],
            vec![0.0, 0.0, 1.0],
        ];
        let moves = forward_select(gram, vec![40.0, 50.0, 1.0], 1, 1.0, |_| 4.0);
        let found: Vec<_> = moves.iter().map(|step| (step.column, step.size)).collect();
        assert_eq!(found, [(0, 10.0), (1, 20.0)]);
    }
}
