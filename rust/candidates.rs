//! Choosing the few other columns that a feature's regression may use.

/// List the columns that a screened lasso may use for one target, in rising order.
///
/// These are its `neighbours`, and the neighbours in turn of the first `followed` of those, which
/// `second_ring` lists for every column. The columns of the target's `own` feature, which must be
/// in rising order, are left out.
pub fn lasso_candidates(
    neighbours: &[usize],
    second_ring: &[&[usize]],
    followed: usize,
    own: &[usize],
) -> Vec<usize> {
    let mut candidates = neighbours.to_vec();
    for &neighbour in neighbours.iter().take(followed) {
        candidates.extend(second_ring[neighbour]);
    }
    candidates.sort_unstable();
    candidates.dedup();
    candidates.retain(|column| own.binary_search(column).is_err());
    candidates
}

/// Pick up to `limit` of the `scored` columns, highest score first, and of equals the earliest.
/// The feature's `own` columns, which must be in rising order, are left out.
pub fn best_inputs(mut scored: Vec<(usize, f64)>, own: &[usize], limit: usize) -> Vec<usize> {
    scored.retain(|(column, _)| own.binary_search(column).is_err());
    scored.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
    scored.truncate(limit);
    scored.into_iter().map(|(column, _)| column).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_neighbours_are_followed() {
        let ring: [&[usize]; 4] = [&[], &[7, 0], &[8], &[2, 9]];
        assert_eq!(
            lasso_candidates(&[3, 1, 2], &ring, 2, &[0]),
            [1, 2, 3, 7, 9]
        );
    }

    #[test]
    fn a_feature_is_never_its_own_input() {
        let scored = vec![(4, 0.5), (0, 0.9), (2, 0.5), (1, 0.1)];
        assert_eq!(best_inputs(scored, &[0], 2), [2, 4]);
    }
}
