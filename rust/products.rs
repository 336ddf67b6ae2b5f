//! Inner products between standardised columns, as the lasso asks for them.

use std::borrow::Cow;

use multiversion::multiversion;
use multiversion::target::target_cfg_f;

use crate::vectors::Vector;

const LANES: usize = 16;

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

/// Take the mean product of `vector` with each of the `others`. A sparse one costs only its
/// entries.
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
    // The columns of a wide table come from memory, which serves four at once faster than in turn.
    for four in dense.chunks(4) {
        let own = widened.get_or_insert_with(|| own.iter().copied().map(f64::from).collect());
        let rights = std::array::from_fn(|at| four[at % four.len()].1);
        for (&(place, _), sum) in four.iter().zip(inner_products(own, rights)) {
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

/// Take four inner products. The lanes are explicit, so every instruction set adds in the same
/// order.
fn inner_products(left: &[f64], rights: [&[f32]; 4]) -> [f64; 4] {
    let (blocks, rest) = left.as_chunks::<LANES>();
    let lanes = lane_products(blocks, rights.map(|right| right.as_chunks().0));
    std::array::from_fn(|at| {
        let last = rest.iter().zip(&rights[at][LANES * blocks.len()..]);
        lanes[at].iter().sum::<f64>() + last.map(|(a, b)| a * f64::from(*b)).sum::<f64>()
    })
}

/// Sum the products within each lane. `left` was widened, so its products are exact, and fusing
/// them with the sums changes no bit. If the lanes were added up here, the compiler would vectorise
/// across the vectors instead.
#[multiversion(targets("x86_64+avx512f+avx512vl+fma", "x86_64+avx2+fma"))]
fn lane_products(left: &[[f64; LANES]], rights: [&[[f32; LANES]]; 4]) -> [[f64; LANES]; 4] {
    let add = |sum: f64, a: f64, b: f32| match target_cfg_f!(target_feature = "fma") {
        true => a.mul_add(f64::from(b), sum),
        false => sum + a * f64::from(b),
    };
    let [mut first, mut second, mut third, mut fourth] = [[0.0; LANES]; 4];
    let [b, c, d, e] = rights;
    for ((((a, b), c), d), e) in left.iter().zip(b).zip(c).zip(d).zip(e) {
        for lane in 0..LANES {
            first[lane] = add(first[lane], a[lane], b[lane]);
            second[lane] = add(second[lane], a[lane], c[lane]);
            third[lane] = add(third[lane], a[lane], d[lane]);
            fourth[lane] = add(fourth[lane], a[lane], e[lane]);
        }
    }
    [first, second, third, fourth]
}
