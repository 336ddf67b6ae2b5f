//! Taking trees apart into terms. A term adds up the splits whose paths read the same features.

use std::collections::BTreeMap;

use super::trees::{Tree, send_down};
use crate::parallel::Executor;

/// A set of features has one bit for each.
pub const MAX_FEATURES: usize = 128;
/// Rows whose terms stay in the cache while all trees pass over them.
const RUN: usize = 2048;

pub struct Terms {
    /// The features that each term reads.
    pub features: Vec<u128>,
    /// The term of each path.
    of_path: BTreeMap<u128, usize>,
}

impl Terms {
    /// Give each path a term, up to `limit` of them. If there are more, the weaker paths share half
    /// of the terms, each of which then needs the features of all its paths.
    pub fn of(trees: &[Tree], limit: usize) -> Self {
        let mut sizes = BTreeMap::<u128, f64>::new();
        for split in trees.iter().flatten() {
            *sizes.entry(split.path).or_default() += split.size;
        }
        let mut paths: Vec<u128> = sizes.keys().copied().collect();
        paths.sort_by(|a, b| sizes[b].total_cmp(&sizes[a]));
        let alone = if paths.len() <= limit {
            paths.len()
        } else {
            limit / 2
        };
        let (strong, weak) = paths.split_at_mut(alone);
        // Features are numbered from the strongest, so neighbours in this order share most.
        weak.sort_by_key(|path| path.reverse_bits());
        let run = weak.len().div_ceil((limit - alone).max(1)).max(1);

        let (mut features, mut of_path) = (Vec::new(), BTreeMap::new());
        for own in strong.chunks(1).chain(weak.chunks(run)) {
            of_path.extend(own.iter().map(|&path| (path, features.len())));
            features.push(own.iter().fold(0, |all, path| all | path));
        }
        Self { features, of_path }
    }

    /// Write each term's value on each of the `rows` into `out`, which is terms by rows.
    pub fn evaluate(&self, executor: &Executor, trees: &[Tree], rows: usize, out: &mut [f32]) {
        let mut runs: Vec<Vec<&mut [f32]>> = (0..rows.div_ceil(RUN)).map(|_| Vec::new()).collect();
        for term in out.chunks_mut(rows) {
            term.chunks_mut(RUN)
                .zip(&mut runs)
                .for_each(|(part, run)| run.push(part));
        }
        executor.each(runs.into_iter().enumerate(), |(index, mut terms)| {
            terms.iter_mut().for_each(|term| term.fill(0.0));
            let first = index * RUN;
            let own: Vec<u32> = (first as u32..rows.min(first + RUN) as u32).collect();
            for tree in trees {
                send_down(tree, &mut own.clone(), |split, rows, step| {
                    let term = &mut *terms[self.of_path[&split.path]];
                    rows.iter()
                        .for_each(|&row| term[row as usize - first] += step);
                });
            }
        });
    }
}
