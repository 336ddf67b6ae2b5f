//! The lasso path by homotopy: each segment starts from the last solution and is exact, so
//! there is no convergence tolerance for two implementations to disagree on.

use std::borrow::Cow;

use multiversion::multiversion;

use crate::parallel::Executor;
use crate::products::Products;
use crate::sums::add_multiples;

/// Relative size below which a pivot, a step or a residual variance is rounding.
const TINY: f64 = 1e-11;
/// The candidates that are dismissed together.
const RUN: usize = 64;

/// How far to follow a path, and how to choose a point on it.
#[derive(Clone, Copy)]
pub struct Rule {
    pub rows: usize,
    pub max_terms: usize,
    /// Judge each support by its least-squares refit, and return that refit.
    pub refit: bool,
    /// Added to the log of the generalised cross-validation error for each term.
    pub term_cost: f64,
    /// Stop once the penalty is below this multiple of the residual standard deviation.
    pub floor: f64,
}

#[derive(Default)]
pub struct Solution {
    pub support: Vec<usize>,
    pub coefficients: Vec<f64>,
    pub penalty: f64,
    /// Generalised cross-validation estimate of the squared error on new rows.
    pub error: f64,
}

struct Term<'a> {
    candidate: usize,
    sign: f64,
    coefficient: f64,
    products: Cow<'a, [f64]>,
}

/// The terms in the model, with the Cholesky factor of their Gram matrix, row by row.
#[derive(Default)]
struct Active<'a> {
    terms: Vec<Term<'a>>,
    factor: Vec<Vec<f64>>,
}

impl<'a> Active<'a> {
    fn forward(&self, mut values: Vec<f64>) -> Vec<f64> {
        for (i, row) in self.factor.iter().enumerate() {
            let known: f64 = row.iter().zip(&values[..i]).map(|(l, v)| l * v).sum();
            values[i] = (values[i] - known) / row[i];
        }
        values
    }

    /// Add `term`, unless it is a combination of those already in.
    fn push(&mut self, term: Term<'a>) {
        let own = term.products[term.candidate];
        let mut row = self.forward(
            self.terms
                .iter()
                .map(|t| term.products[t.candidate])
                .collect(),
        );
        let pivot = own - row.iter().map(|l| l * l).sum::<f64>();
        if pivot > TINY * own {
            row.push(pivot.sqrt());
            self.factor.push(row);
            self.terms.push(term);
        }
    }

    fn remove(&mut self, position: usize) -> usize {
        let later = self.terms.split_off(position + 1);
        let candidate = self.terms[position].candidate;
        self.terms.truncate(position);
        self.factor.truncate(position);
        later.into_iter().for_each(|term| self.push(term));
        candidate
    }

    /// The change of the coefficients per unit fall of the penalty: Gram⁻¹ · signs.
    fn direction(&self) -> Vec<f64> {
        let mut values = self.forward(self.terms.iter().map(|term| term.sign).collect());
        for (i, row) in self.factor.iter().enumerate().rev() {
            values[i] /= row[i];
            let solved = values[i];
            values
                .iter_mut()
                .zip(&row[..i])
                .for_each(|(v, l)| *v -= l * solved);
        }
        values
    }
}

enum Knot {
    Enter(usize),
    Leave(usize),
    End,
}

/// Find the next knot of the path, and the fall of the penalty that reaches it.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn next_knot(
    active: &Active,
    direction: &[f64],
    correlations: &[f64],
    slopes: &[f64],
    open: &[bool],
    penalty: f64,
) -> (Knot, f64) {
    let mut next = (Knot::End, penalty);
    let ways = |c: f64, slope: f64| [(penalty - c, 1.0 - slope), (penalty + c, 1.0 + slope)];
    for start in (0..open.len()).step_by(RUN) {
        let run = start..open.len().min(start + RUN);
        let candidates = correlations[run.clone()]
            .iter()
            .zip(&slopes[run.clone()])
            .zip(&open[run]);
        // Few runs hold a nearer knot, and a pass without branches finds the others faster.
        let is_nearer = |((&c, &slope), &open): ((&f64, &f64), &bool)| {
            let [up, down] = ways(c, slope);
            open & ((up.0 < next.1 * up.1) | (down.0 < next.1 * down.1))
        };
        if !candidates
            .clone()
            .fold(false, |any, one| any | is_nearer(one))
        {
            continue;
        }
        for (candidate, ((&c, &slope), &open)) in (start..).zip(candidates) {
            for (distance, rate) in ways(c, slope) {
                if distance < next.1 * rate && open && rate > TINY {
                    next = (Knot::Enter(candidate), (distance / rate).max(0.0));
                }
            }
        }
    }
    for (position, (term, change)) in active.terms.iter().zip(direction).enumerate() {
        let step = (-term.coefficient / change).max(0.0);
        if term.sign * change < 0.0 && step < next.1 {
            next = (Knot::Leave(position), step);
        }
    }
    next
}

/// Find the best point on the path of one problem. `open` marks the candidates that may enter.
pub fn solve(
    executor: &Executor,
    products: &impl Products,
    mut open: Vec<bool>,
    rule: Rule,
) -> Solution {
    let (mut correlations, total) = products.of_target();
    let allowed = correlations.iter().zip(&open).filter(|pair| *pair.1);
    let mut penalty = allowed.fold(0.0, |top: f64, (c, _)| top.max(c.abs()));
    let inflate = |variance: f64, terms: usize| {
        variance.max(0.0) / (1.0 - (terms + 1) as f64 / rule.rows as f64).powi(2)
    };
    let mut best = Solution {
        penalty,
        error: inflate(total, 0),
        ..Solution::default()
    };
    let (mut best_score, mut variance) = (best.error.ln(), total);
    let (mut active, mut slopes) = (Active::default(), vec![0.0; open.len()]);

    for _ in 0..rule.max_terms.saturating_mul(8).saturating_add(8) {
        let direction = active.direction();
        slopes.fill(0.0);
        let rows = active.terms.iter().map(|term| &term.products[..]);
        add_multiples(
            &mut slopes,
            &Vec::from_iter(direction.iter().copied().zip(rows)),
        );
        let (knot, step) = next_knot(&active, &direction, &correlations, &slopes, &open, penalty);
        let curvature: f64 = active
            .terms
            .iter()
            .zip(&direction)
            .map(|(t, d)| t.sign * d)
            .sum();
        // Least squares on this support is where the segment would end at a penalty of zero.
        let reach = if rule.refit { penalty } else { step };
        let fall = |step: f64| curvature * step * (2.0 * penalty - step);
        let terms = active.terms.len();
        let error = inflate(variance - fall(reach), terms);
        let score = error.ln() + rule.term_cost * terms as f64;
        // Tied candidates enter in an order that rounding decides: skip the points between them.
        if terms > 0 && step > TINY * penalty && score < best_score {
            best_score = score;
            let moved = active.terms.iter().zip(&direction);
            best = Solution {
                support: active.terms.iter().map(|term| term.candidate).collect(),
                coefficients: moved
                    .map(|(term, d)| term.coefficient + reach * d)
                    .collect(),
                penalty: penalty - step,
                error,
            };
        }
        variance -= fall(step);
        penalty -= step;
        add_multiples(&mut correlations, &[(-step, &slopes[..])]);
        for (term, change) in active.terms.iter_mut().zip(&direction) {
            term.coefficient += step * change;
        }
        let patience =
            best.support.len() + (best.support.len() / 2).max(if rule.refit { 5 } else { 12 });
        let spent = best.error <= TINY * total || penalty < rule.floor * variance.max(0.0).sqrt();
        match knot {
            _ if spent || executor.stopped() => break,
            Knot::Enter(candidate) if terms < rule.max_terms.min(patience) => {
                open[candidate] = false;
                active.push(Term {
                    candidate,
                    sign: correlations[candidate].signum(),
                    coefficient: 0.0,
                    products: products.of_candidate(candidate),
                });
            }
            Knot::Leave(position) => open[active.remove(position)] = true,
            _ => break,
        }
    }
    best
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::products::Shared;

    fn solve_first(gram: &[f64], refit: bool) -> Solution {
        let rule = Rule {
            rows: 1000,
            max_terms: 2,
            refit,
            term_cost: 0.0,
            floor: 0.0,
        };
        let products = Shared {
            gram,
            width: 3,
            target: 0,
        };
        solve(
            &Executor::default(),
            &products,
            vec![false, true, true],
            rule,
        )
    }

    #[test]
    fn orthogonal_predictors_are_soft_thresholded() {
        let gram = [1.0, 0.6, 0.01, 0.6, 1.0, 0.0, 0.01, 0.0, 1.0];
        let lasso = solve_first(&gram, false);
        assert_eq!(lasso.support, [1]);
        assert!((lasso.coefficients[0] - 0.59).abs() < 1e-12);
        assert!((solve_first(&gram, true).coefficients[0] - 0.6).abs() < 1e-12);
    }

    #[test]
    fn a_duplicated_predictor_enters_once() {
        let gram = [1.0, 0.6, 0.6, 0.6, 1.0, 1.0, 0.6, 1.0, 1.0];
        assert_eq!(solve_first(&gram, false).support, [1]);
    }
}
