//! The strongest neighbours of each column, from a block of correlations.

use multiversion::multiversion;

use crate::parallel::Executor;

/// Find the positions of the `count` largest magnitudes in each row of `scores`, largest first. Of
/// equal magnitudes the earlier comes first.
pub fn strongest(executor: &Executor, scores: &[f32], width: usize, count: usize, out: &mut [i64]) {
    executor.each(
        scores.chunks(width).zip(out.chunks_mut(count)),
        |(scores, top)| fill_top(scores, top),
    );
}

#[multiversion(targets("x86_64+avx2"))]
fn fill_top(scores: &[f32], top: &mut [i64]) {
    // Without its sign, a float's bits are in the order of its magnitude.
    let size = |score: &f32| score.to_bits() & (u32::MAX >> 1);
    // Each of `count` stretches has an entry at or above the least of their maxima, so nothing
    // below that can be among the top.
    let stretches = scores
        .chunks_exact(scores.len() / top.len())
        .take(top.len());
    let bar = stretches
        .map(|stretch| stretch.iter().map(size).fold(0, u32::max))
        .fold(u32::MAX, u32::min);
    let (mut keys, mut kept) = (vec![0; scores.len()], 0);
    for (position, score) in (0..).zip(scores) {
        keys[kept] = u64::from(!size(score)) << 32 | position;
        kept += usize::from(size(score) >= bar);
    }
    keys[..kept].select_nth_unstable(top.len() - 1);
    keys[..top.len()].sort_unstable();
    for (entry, key) in top.iter_mut().zip(keys) {
        *entry = i64::from(key as u32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn magnitudes_rank_and_ties_keep_their_order() {
        let mut top = [0; 3];
        strongest(
            &Executor::default(),
            &[0.1, -0.9, 0.5, 0.5, 0.5],
            5,
            3,
            &mut top,
        );
        assert_eq!(top, [1, 2, 3]);
    }
}
