//! Inner products between standardised columns, as the lasso asks for them.

use std::borrow::Cow;

use multiversion::multiversion;

/// Mean products among the candidate predictors of one problem, and with its target.
pub trait Products {
    /// The target's products with the candidates, and with itself.
    fn of_target(&self) -> (Vec<f64>, f64);
    fn of_candidate(&self, candidate: usize) -> Cow<'_, [f64]>;
}

/// Every column is a candidate, and all problems read one Gram matrix.
pub struct Shared<'a> {
    pub gram: &'a [f64],
    pub width: usize,
    pub target: usize,
}

impl Products for Shared<'_> {
    fn of_target(&self) -> (Vec<f64>, f64) {
        let row = self.of_candidate(self.target);
        (row.to_vec(), row[self.target])
    }

    fn of_candidate(&self, candidate: usize) -> Cow<'_, [f64]> {
        Cow::Borrowed(&self.gram[candidate * self.width..][..self.width])
    }
}

/// A short list of candidates, whose products are computed only when one enters the model.
pub struct Screened<'a> {
    pub candidates: Vec<&'a [f32]>,
    pub target: &'a [f32],
}

impl Screened<'_> {
    fn with_candidates(&self, column: &[f32]) -> Vec<f64> {
        self.candidates
            .iter()
            .map(|other| mean_product(column, other))
            .collect()
    }
}

impl Products for Screened<'_> {
    fn of_target(&self) -> (Vec<f64>, f64) {
        (
            self.with_candidates(self.target),
            mean_product(self.target, self.target),
        )
    }

    fn of_candidate(&self, candidate: usize) -> Cow<'_, [f64]> {
        Cow::Owned(self.with_candidates(self.candidates[candidate]))
    }
}

/// The lanes are explicit, so every instruction set adds in the same order.
#[multiversion(targets("x86_64+avx2"))]
fn mean_product(left: &[f32], right: &[f32]) -> f64 {
    const LANES: usize = 16;
    let ((left_blocks, left_rest), (right_blocks, right_rest)) =
        (left.as_chunks::<LANES>(), right.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (a, b) in left_blocks.iter().zip(right_blocks) {
        for lane in 0..LANES {
            lanes[lane] += f64::from(a[lane]) * f64::from(b[lane]);
        }
    }
    let rest = left_rest
        .iter()
        .zip(right_rest)
        .map(|(a, b)| f64::from(*a) * f64::from(*b));
    (lanes.iter().sum::<f64>() + rest.sum::<f64>()) / left.len() as f64
}
