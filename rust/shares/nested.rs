//! The least-squares fits on all the prefixes of one ordering, from one Cholesky factor.
//!
//! Thousands of small systems are solved, on which a general matrix product spends most of its time
//! setting up. So the one product that is needed is written out here.

use multiversion::multiversion;

/// The rows that are worked on together, and the numbers in one piece of a row.
const ROWS: usize = 4;
const LANES: usize = 16;
type Piece = [f32; LANES];

/// The products of the terms with one another, ridge included, and with the target.
pub struct Moments<'a> {
    pub gram: &'a [f32],
    pub right: &'a [f32],
}

pub struct NestedFit {
    /// The terms that take part, in the order of their arrival, and the step at which each arrives.
    terms: Vec<(usize, usize)>,
    /// The upper factor of their Gram matrix. One more column holds the target's coordinates.
    factor: Matrix,
    steps: usize,
}

impl NestedFit {
    /// `arrivals` gives each term its step. One that does not arrive within `steps` is left out.
    pub fn new(moments: &Moments, arrivals: &[usize], steps: usize) -> Self {
        let mut terms: Vec<(usize, usize)> = arrivals.iter().copied().enumerate().collect();
        terms.retain(|&(_, step)| step < steps);
        terms.sort_by_key(|&(_, step)| step);
        let (width, count) = (arrivals.len(), terms.len());
        let mut factor = Matrix::zeros(count, count + 1);
        for (index, &(term, _)) in terms.iter().enumerate() {
            let (source, row) = (
                &moments.gram[term * width..][..width],
                factor.row_mut(index),
            );
            for (out, &(other, _)) in row[index..].iter_mut().zip(&terms[index..]) {
                *out = source[other];
            }
            row[count] = moments.right[term];
        }
        factorise(&mut factor, count);
        Self {
            terms,
            factor,
            steps,
        }
    }

    /// Write the sum of squares that each step adds to the fit.
    pub fn gains(&self, out: &mut [f64]) {
        out.fill(0.0);
        for (index, &(_, step)) in self.terms.iter().enumerate() {
            out[step] += f64::from(self.factor.row(index)[self.terms.len()]).powi(2);
        }
    }

    /// Write the slopes of the fit after each step, as steps by all the terms.
    pub fn slopes(&self, out: &mut [f32]) {
        let (count, width) = (self.terms.len(), out.len() / self.steps);
        let mut slopes = Matrix::zeros(count, self.steps);
        for (index, &(_, step)) in self.terms.iter().enumerate() {
            slopes.row_mut(index)[step..].fill(self.factor.row(index)[count]);
        }
        substitute(&self.factor, &mut slopes, count);
        out.fill(0.0);
        for (index, &(term, step)) in self.terms.iter().enumerate() {
            for (after, &slope) in (step..self.steps).zip(&slopes.row(index)[step..]) {
                out[after * width + term] = slope;
            }
        }
    }
}

/// A matrix that is padded with zeros to whole pieces, and to a multiple of `ROWS` rows.
struct Matrix {
    pieces: Vec<Piece>,
    /// The pieces in a row.
    width: usize,
}

impl Matrix {
    fn zeros(rows: usize, columns: usize) -> Self {
        let width = columns.div_ceil(LANES);
        let pieces = vec![[0.0; LANES]; rows.next_multiple_of(ROWS) * width];
        Self { pieces, width }
    }

    fn row(&self, row: usize) -> &[f32] {
        self.pieces[row * self.width..][..self.width].as_flattened()
    }

    fn row_mut(&mut self, row: usize) -> &mut [f32] {
        self.pieces[row * self.width..][..self.width].as_flattened_mut()
    }

    /// From each of the `ROWS` rows at `first`, subtract its multiples of the rows from `source` on.
    /// Columns before the piece `start` stay as they are.
    #[inline(always)]
    fn subtract(&mut self, first: usize, source: usize, multiples: &[[f32; ROWS]], start: usize) {
        for piece in start..self.width {
            let place = |row: usize| row * self.width + piece;
            let mut sums: [Piece; ROWS] = std::array::from_fn(|k| self.pieces[place(first + k)]);
            for (row, multiples) in (source..).zip(multiples) {
                let other = self.pieces[place(row)];
                for (sum, multiple) in sums.iter_mut().zip(multiples) {
                    *sum = std::array::from_fn(|lane| sum[lane] - multiple * other[lane]);
                }
            }
            for (row, sum) in (first..).zip(sums) {
                self.pieces[row * self.width + piece] = sum;
            }
        }
    }

    /// Multiply one row by `scale`, and subtract its `multiples` from the `ROWS` rows at `first`.
    #[inline(always)]
    fn eliminate(
        &mut self,
        row: usize,
        scale: f32,
        first: usize,
        multiples: [f32; ROWS],
        start: usize,
    ) {
        self.row_mut(row)[start * LANES..]
            .iter_mut()
            .for_each(|value| *value *= scale);
        self.subtract(first, row, &[multiples], start);
    }
}

/// Turn the upper triangle of `count` rows into its Cholesky factor. Below it, rubbish is left.
#[multiversion(targets("x86_64+avx2"))]
fn factorise(matrix: &mut Matrix, count: usize) {
    let mut multiples: Vec<[f32; ROWS]> = Vec::with_capacity(count);
    for first in (0..count).step_by(ROWS) {
        multiples.clear();
        multiples.extend((0..first).map(|row| matrix.row(row).as_chunks().0[first / ROWS]));
        matrix.subtract(first, 0, &multiples, first / LANES);
        for row in first..count.min(first + ROWS) {
            // The ridge keeps every pivot positive. If one is not, its term drops out.
            let own = matrix.row(row);
            let scale = if own[row] > 0.0 {
                1.0 / own[row].sqrt()
            } else {
                0.0
            };
            let later = |k: usize| {
                if first + k > row {
                    own[first + k] * scale
                } else {
                    0.0
                }
            };
            matrix.eliminate(row, scale, first, std::array::from_fn(later), first / LANES);
        }
    }
}

/// Solve factor × solution = `values` for all their columns, in place.
#[multiversion(targets("x86_64+avx2"))]
fn substitute(factor: &Matrix, values: &mut Matrix, count: usize) {
    let mut multiples: Vec<[f32; ROWS]> = Vec::with_capacity(count);
    for first in (0..count).step_by(ROWS).rev() {
        let own: [&[f32]; ROWS] = std::array::from_fn(|k| factor.row(first + k));
        multiples.clear();
        multiples.extend((first + ROWS..count).map(|column| own.map(|row| row[column])));
        values.subtract(first, first + ROWS, &multiples, 0);
        for row in (first..count.min(first + ROWS)).rev() {
            let pivot = own[row - first][row];
            let earlier = |k: usize| if first + k < row { own[k][row] } else { 0.0 };
            let scale = if pivot > 0.0 { 1.0 / pivot } else { 0.0 };
            values.eliminate(row, scale, first, std::array::from_fn(earlier), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_solves_the_system_of_the_terms_so_far() {
        let moments = Moments {
            gram: &[2.0, 1.0, 0.0, 1.0, 2.0, 0.0, 0.0, 0.0, 1.0],
            right: &[40.0, 50.0, 1.0],
        };
        let (fit, mut slopes) = (NestedFit::new(&moments, &[1, 0, 2], 2), [1.0; 6]);
        fit.slopes(&mut slopes);
        assert_eq!(slopes.map(f32::round), [0.0, 25.0, 0.0, 10.0, 20.0, 0.0]);
    }
}
