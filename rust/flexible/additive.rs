//! The smooth part of a learner: Newton steps on terms that are chosen by forward selection.

use std::ops::Range;

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use super::dot::{dot, multiply, products};
use super::gradients::{Gradients, Objective};
use super::inputs::{LIMIT, TERM_UNIT};
use super::scale::rough_log2;
use crate::parallel::Executor;
use crate::sums::add_multiples;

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
/// Rows whose weighted terms stay in the cache while all their products are taken. A power
/// of two would put all terms in the same few lines of it.
const RUN: usize = 2016;

/// A row of products, with room for the constant and all terms, in whole vector registers.
type Row = [f64; WIDTH];
const WIDTH: usize = (1 + MAX_TERMS).next_multiple_of(8);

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
        let mut moments = Vec::with_capacity(terms.len());
        let mut fit = Self {
            intercept,
            slopes: Vec::new(),
        };
        let mut entries = vec![0.0; terms.len()];
        for _ in (0..rule.steps).take_while(|_| !executor.stopped()) {
            let gradients = objective.gradients();
            let total = dot(&constant, &gradients.slopes) as f64;
            let mut pulls = Vec::with_capacity(terms.len());
            // Memory serves four terms at once faster than in turn.
            for some in terms.chunks(4) {
                let four: [_; 4] = std::array::from_fn(|k| some[k % some.len()]);
                let [found] = products([&gradients.slopes], four);
                pulls.extend(found[..some.len()].iter().map(|&pull| pull as f64));
                // The first step takes the moments too, while it has the terms in the cache.
                if moments.len() < terms.len() {
                    moments.extend(some.iter().map(|term| Moments::of(term, &constant)));
                }
            }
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
                &|rank| rule.bar(rank, terms.len(), constant.len()),
            );
            let mut changes = Vec::new();
            for step in &moves {
                let change = (step.size * gradients.unit) as f32;
                changes.push((change, columns[step.column]));
                match step.column {
                    0 => fit.intercept += change * TERM_UNIT as f32,
                    column if column <= held => fit.slopes[column - 1].1 += change,
                    column => {
                        fit.slopes.push((block[column - 1], change));
                        entries[block[column - 1]] = step.gain;
                    }
                }
            }
            add_multiples(&mut objective.scores, &changes);
            if moves.iter().map(|step| step.gain).sum::<f64>() < CONVERGED {
                break;
            }
        }
        (fit, entries)
    }

    pub fn add_to(&self, scores: &mut [f32], terms: &[&[i16]]) {
        scores.iter_mut().for_each(|score| *score += self.intercept);
        let slopes = self
            .slopes
            .iter()
            .map(|&(term, slope)| (slope, terms[term]));
        add_multiples(scores, &Vec::from_iter(slopes));
    }
}

struct Moments {
    mean: f64,
    /// The sum of squares about the mean.
    scatter: f64,
}

impl Moments {
    fn of(term: &[i16], constant: &[i16]) -> Self {
        let [[total, squares]] = products([term], [constant, term]);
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
    let order = |a: &(usize, f64), b: &(usize, f64)| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0));
    let count = SCREENED.min(MAX_TERMS - held.len());
    if count < ranked.len() {
        ranked.select_nth_unstable_by(count, order);
        ranked.truncate(count);
    }
    ranked.sort_unstable_by(order);
    ranked.into_iter().map(|(term, _)| term).collect()
}

/// Compute Σ weight · a · b for all pairs of columns, and add the ridge.
fn weighted_gram(executor: &Executor, columns: &[&[i16]], gradients: &Gradients) -> Vec<Row> {
    let (width, weights) = (columns.len(), &gradients.weights);
    let lower = executor.sum_over_rows(weights.len(), |rows| {
        let mut lower = vec![0; width * width];
        add_products(columns, weights, rows, &mut lower);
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
    let mut gram = vec![[0.0; WIDTH]; width];
    for (a, row) in gram.iter_mut().enumerate() {
        (0..width).for_each(|b| row[b] = entry(a, b));
    }
    gram
}

#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn add_products(columns: &[&[i16]], weights: &[i16], rows: Range<usize>, lower: &mut [i64]) {
    let (width, stride) = (columns.len(), RUN.min(rows.len().next_multiple_of(32)));
    let (mut roots, mut buffer) = ([0; RUN], vec![0; width * stride + 32]);
    // Vector registers are read fastest from within one line of the cache.
    let aligned = buffer.as_ptr().align_offset(64).min(32);
    let weighted = &mut buffer[aligned..];
    for start in rows.clone().step_by(RUN) {
        let run = start..(start + RUN).min(rows.end);
        for (root, &weight) in roots.iter_mut().zip(&weights[run.clone()]) {
            let scaled = (f32::from(weight) / LIMIT as f32).sqrt() * 32767.0;
            *root = (scaled + 12_582_912.0).to_bits() as i16;
        }
        for (out, column) in weighted.chunks_mut(stride).zip(columns) {
            multiply(
                &column[run.clone()],
                &roots[..run.len()],
                &mut out[..run.len()],
            );
        }
        let four = |first: usize| -> [&[i16]; 4] {
            std::array::from_fn(|k| &weighted[(first + k).min(width - 1) * stride..][..run.len()])
        };
        // Four by four. What this writes past the diagonal is never read.
        for (a, lower) in (0..).step_by(4).zip(lower.chunks_mut(4 * width)) {
            for b in (0..=a).step_by(4) {
                for (out, found) in lower.chunks_mut(width).zip(products(four(a), four(b))) {
                    (out[b..].iter_mut().zip(found)).for_each(|(sum, product)| *sum += product);
                }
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
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn forward_select(
    mut gram: Vec<Row>,
    mut right: Vec<f64>,
    forced: usize,
    dispersion: f64,
    bar: &dyn Fn(usize) -> f64,
) -> Vec<Move> {
    let width = right.len();
    let least: Vec<f64> = (0..width)
        .map(|column| COLLINEAR * gram[column][column])
        .collect();
    let (mut moves, mut eliminated) = (Vec::with_capacity(width), Vec::with_capacity(width));
    let mut open: Vec<usize> = (0..width).collect();
    for turn in 0..width {
        let is_due = |column: usize| {
            if turn < forced {
                column == turn
            } else {
                column >= forced
            }
        };
        let usable = (open.iter().copied()).filter(|&c| is_due(c) && gram[c][c] > least[c]);
        let gains = usable.map(|c| (c, right[c] * right[c] / gram[c][c] / dispersion));
        let best = gains.reduce(|best, next| if next.1 > best.1 { next } else { best });
        let Some((column, gain)) = best.filter(|best| turn < forced || best.1 > bar(moves.len()))
        else {
            match turn < forced {
                true => continue,
                false => break,
            }
        };
        let (row, value) = (gram[column], right[column]);
        let mut factors = row;
        factors.iter_mut().for_each(|entry| *entry /= row[column]);
        open.retain(|&other| other != column);
        for &other in &open {
            let factor = factors[other];
            (gram[other].iter_mut().zip(&row)).for_each(|(entry, by)| *entry -= factor * by);
            right[other] -= factor * value;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selection_solves_the_system_of_the_columns_that_pay() {
        let mut gram = vec![[0.0; WIDTH]; 3];
        for (row, entries) in
            gram.iter_mut()
                .zip([[2.0, 1.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]])
        {
            row[..3].copy_from_slice(&entries);
        }
        let moves = forward_select(gram, vec![40.0, 50.0, 1.0], 1, 1.0, &|_| 4.0);
        let found: Vec<_> = moves.iter().map(|step| (step.column, step.size)).collect();
        assert_eq!(found, [(0, 10.0), (1, 20.0)]);
    }
}
