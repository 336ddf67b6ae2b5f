//! Inner products between standardised columns, as the lasso asks for them.

use std::borrow::Cow;

use multiversion::multiversion;

use crate::vectors::Vector;

/// The columns of a wide table come from memory, which serves several at once faster than in turn.
const ABREAST: usize = 3;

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
    pub candidates: Vec<&'a Vector<'a, f32>>,
    pub target: &'a Vector<'a, f32>,
    pub rows: usize,
}

impl Products for Screened<'_> {
    fn of_target(&self) -> (Vec<f64>, f64) {
        let others = self.candidates.iter().copied().chain([self.target]);
        let mut products = mean_products(self.target, others, self.rows);
        let own = products.pop().unwrap_or_default();
        (products, own)
    }

    fn of_candidate(&self, candidate: usize) -> Cow<'_, [f64]> {
        let others = self.candidates.iter().copied();
        mean_products(self.candidates[candidate], others, self.rows).into()
    }
}

/// Of `vector` with each of the `others`. A sparse one among those costs only its entries.
pub fn mean_products<'a>(
    vector: &Vector<f32>,
    others: impl Iterator<Item = &'a Vector<'a, f32>>,
    count: usize,
) -> Vec<f64> {
    let (mut scratch, mut total) = (Vec::new(), None);
    let own = vector.on(0..count, &mut scratch);
    let (mut sums, mut dense) = (Vec::new(), Vec::new());
    for other in others {
        sums.push(match other {
            Vector::Dense(values) => {
                dense.push((sums.len(), &values[..]));
                0.0
            }
            Vector::Sparse { rows, values, rest } => {
                let rest = f64::from(*rest);
                let entries = rows.iter().zip(values.iter());
                let excess = entries
                    .map(|(&row, &value)| (f64::from(value) - rest) * f64::from(own[row as usize]));
                excess.sum::<f64>() + rest * *total.get_or_insert_with(|| sum_of(vector, count))
            }
        });
    }
    let mut widened: Option<Vec<f64>> = None;
    for some in dense.chunks(ABREAST) {
        let own = widened.get_or_insert_with(|| own.iter().copied().map(f64::from).collect());
        let padded = std::array::from_fn(|at| some[at.min(some.len() - 1)].1);
        for (&(place, _), sum) in some.iter().zip(inner_products(own, padded)) {
            sums[place] = sum;
        }
    }
    sums.iter().map(|sum| sum / count as f64).collect()
}

fn sum_of(vector: &Vector<f32>, count: usize) -> f64 {
    let sum = |values: &[f32]| values.iter().copied().map(f64::from).sum::<f64>();
    match vector {
        Vector::Dense(values) => sum(values),
        Vector::Sparse { values, rest, .. } => {
            sum(values) + f64::from(*rest) * (count - values.len()) as f64
        }
    }
}

/// The lanes are explicit, so every instruction set adds in the same order.
#[multiversion(targets("x86_64+avx2"))]
fn inner_products(left: &[f64], rights: [&[f32]; ABREAST]) -> [f64; ABREAST] {
    const LANES: usize = 16;
    let (blocks, rest) = left.as_chunks::<LANES>();
    let right_blocks = rights.map(|right| &right.as_chunks::<LANES>().0[..blocks.len()]);
    let mut sums = [[0.0; LANES]; ABREAST];
    for (place, a) in blocks.iter().enumerate() {
        for (lanes, right) in sums.iter_mut().zip(right_blocks) {
            for lane in 0..LANES {
                lanes[lane] += a[lane] * f64::from(right[place][lane]);
            }
        }
    }
    std::array::from_fn(|at| {
        let last = rest.iter().zip(&rights[at][LANES * blocks.len()..]);
        sums[at].iter().sum::<f64>() + last.map(|(a, b)| a * f64::from(*b)).sum::<f64>()
    })
}
