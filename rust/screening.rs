//! The strongest neighbours of each column, from a block of correlations.

use crate::parallel::Gate;

/// For each row of `scores`, the positions of its `count` largest magnitudes, largest first.
/// Of equal magnitudes the earlier comes first.
pub fn strongest(gate: &Gate, scores: &[f32], width: usize, count: usize, out: &mut [i64]) {
    gate.each(
        scores.chunks(width).zip(out.chunks_mut(count)),
        |(scores, top)| {
            let mut kept: Vec<(f32, usize)> = Vec::with_capacity(count + 1);
            let mut bar = -1.0;
            for (position, score) in scores.iter().enumerate() {
                let size = score.abs().max(0.0);
                if size > bar {
                    kept.insert(
                        kept.partition_point(|entry| entry.0 >= size),
                        (size, position),
                    );
                    kept.truncate(count);
                    bar = kept.get(count - 1).map_or(-1.0, |entry| entry.0);
                }
            }
            for (slot, entry) in top.iter_mut().zip(kept) {
                *slot = entry.1 as i64;
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn magnitudes_rank_and_ties_keep_their_order() {
        let mut top = [0; 3];
        strongest(
            &Gate::default(),
            &[0.1, -0.9, 0.5, 0.5, 0.5],
            5,
            3,
            &mut top,
        );
        assert_eq!(top, [1, 2, 3]);
    }
}
