//! Conditional draws: permuted residuals, and the donor rows that lend a value or a residual.

use crate::error::{Result, positions};
use crate::parallel::Executor;
use crate::random::Stream;

/// Draw `out[c, k, i] = location[c, i] + residuals[c, π(i)]`, where the permutation π follows from
/// `keys[c]` and from the number of the draw, `first + k`.
pub fn permute_residuals(
    executor: &Executor,
    location: &[f64],
    residuals: &[f64],
    keys: &[u64],
    first: u64,
    out: &mut [f64],
) {
    let rows = location.len() / keys.len();
    let count = out.len() / location.len();
    executor.each(out.chunks_mut(rows).enumerate(), |(job, drawn)| {
        let (column, draw) = (job / count, first.wrapping_add((job % count) as u64));
        Stream::new(keys[column], draw).shuffle(&residuals[column * rows..][..rows], drawn);
        for (value, centre) in drawn.iter_mut().zip(&location[column * rows..]) {
            *value += centre;
        }
    });
}

/// Draw uniform permutations of the rows that keep every row in its stratum.
pub fn local_donors(
    executor: &Executor,
    strata: &[i64],
    key: u64,
    first: u64,
    out: &mut [i64],
) -> Result<()> {
    let rows = strata.len();
    let strata = positions("strata", strata, rows)?;
    let in_order: Vec<usize> = (0..rows).collect();
    let mut by_stratum = in_order.clone();
    by_stratum.sort_by_key(|&row| strata[row]);
    let mut starts = vec![0; rows];
    for (place, &row) in by_stratum.iter().enumerate().rev() {
        starts[strata[row]] = place;
    }
    executor.each(out.chunks_mut(rows).enumerate(), |(draw, donors)| {
        let mut shuffled = vec![0; rows];
        Stream::new(key, first.wrapping_add(draw as u64)).shuffle(&in_order, &mut shuffled);
        let mut next = starts.clone();
        for donor in shuffled {
            let place = &mut next[strata[donor]];
            donors[by_stratum[*place]] = donor as i64;
            *place += 1;
        }
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_draw_does_not_depend_on_the_batch_it_is_in() {
        let residuals: Vec<f64> = (0..50).map(f64::from).collect();
        let (mut three, mut last) = (vec![0.0; 150], vec![0.0; 50]);
        permute_residuals(
            &Executor::default(),
            &[1.0; 50],
            &residuals,
            &[9],
            0,
            &mut three,
        );
        permute_residuals(
            &Executor::default(),
            &[1.0; 50],
            &residuals,
            &[9],
            2,
            &mut last,
        );
        assert_eq!(three[100..], last);
        assert_ne!(three[..50], last);
    }

    #[test]
    fn donors_stay_in_their_stratum() {
        let strata: Vec<i64> = (0..30).map(|row| row % 3).collect();
        let mut donors = vec![0; 30];
        local_donors(&Executor::default(), &strata, 1, 0, &mut donors).unwrap();
        assert!(donors.iter().zip(&strata).all(|(donor, s)| donor % 3 == *s));
        donors.sort_unstable();
        assert_eq!(donors, (0..30).collect::<Vec<_>>());
    }
}
