//! Vectors over the rows of a table, each held whole or by the rows where it is unusual.

use std::borrow::Cow;
use std::ops::Range;

use crate::sums::add_multiples;

#[derive(Clone)]
pub enum Vector<'a, T: Clone> {
    Dense(Cow<'a, [T]>),
    /// `values` at `rows`, which rise, and `rest` everywhere else.
    Sparse {
        rows: Cow<'a, [i64]>,
        values: Cow<'a, [T]>,
        rest: T,
    },
}

impl<T: Copy> Vector<'_, T> {
    pub fn to_owned(&self) -> Vector<'static, T> {
        match self {
            Self::Dense(values) => Vector::Dense(values.to_vec().into()),
            Self::Sparse { rows, values, rest } => Vector::Sparse {
                rows: rows.to_vec().into(),
                values: values.to_vec().into(),
                rest: *rest,
            },
        }
    }

    /// The number of values that are stored.
    pub fn stored(&self) -> usize {
        match self {
            Self::Dense(values) | Self::Sparse { values, .. } => values.len(),
        }
    }

    /// The values on all of so many `rows`.
    pub fn whole(&self, rows: usize) -> Cow<'_, [T]> {
        if let Self::Dense(values) = self {
            return Cow::Borrowed(values);
        }
        let mut values = Vec::new();
        self.on(0..rows, &mut values);
        values.into()
    }

    /// The values on a run of rows. Those of a sparse vector are laid out in `scratch`.
    #[inline(always)]
    pub fn on<'s>(&'s self, run: Range<usize>, scratch: &'s mut Vec<T>) -> &'s [T] {
        match self {
            Self::Dense(values) => &values[run],
            Self::Sparse { rows, values, rest } => {
                scratch.clear();
                scratch.resize(run.len(), *rest);
                let first = rows.partition_point(|&row| (row as usize) < run.start);
                let entries = rows[first..].iter().zip(&values[first..]);
                for (&row, &value) in entries.take_while(|entry| (*entry.0 as usize) < run.end) {
                    scratch[row as usize - run.start] = value;
                }
                scratch
            }
        }
    }
}

/// Add up some vectors, each times its factor.
pub fn combine(terms: &[(Vector<f64>, f64)], out: &mut [f64]) {
    let (mut dense, mut constant) = (Vec::new(), 0.0);
    out.fill(0.0);
    for &(ref vector, factor) in terms {
        match vector {
            Vector::Dense(values) => dense.push((factor, &values[..])),
            Vector::Sparse { rows, values, rest } => {
                constant += factor * rest;
                for (&row, value) in rows.iter().zip(&**values) {
                    out[row as usize] += factor * (value - rest);
                }
            }
        }
    }
    add_multiples(out, &dense);
    out.iter_mut().for_each(|sum| *sum += constant);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_of_a_sparse_vector_is_filled_in() {
        let vector = Vector::Sparse {
            rows: vec![0, 3, 4, 9].into(),
            values: vec![1, 2, 3, 4].into(),
            rest: 7,
        };
        assert_eq!(vector.on(2..6, &mut vec![0; 9]), [7, 2, 3, 7]);
    }
}
