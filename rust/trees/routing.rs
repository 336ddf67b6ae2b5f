//! The test rows routed through a forest once, then rerouted only where a column is replaced.

use std::ops::Range;

use super::Forest;
use crate::error::{Result, positions};
use crate::linear::Replaced;
use crate::parallel::Gate;

/// Draws travel down a tree together, as the bits of one word.
const BUNDLE: usize = u64::BITS as usize;

pub struct Routed {
    pub forest: Forest,
    pub rows: usize,
    /// Rows by columns.
    values: Vec<f64>,
    /// For each tree, (leaf, row) in order of leaf: the rows below any node are one range.
    arrivals: Vec<Vec<(u32, u32)>>,
    /// For each column, the (node, tree) of every split on it, in preorder.
    splits: Vec<Vec<(u32, u32)>>,
}

impl Routed {
    pub fn new(gate: &Gate, forest: Forest, values: Vec<f64>) -> Self {
        let arrivals = gate.map(forest.trees.iter(), |&(root, _)| {
            let descend = |(row, values): (usize, &[f64])| {
                let mut place = root;
                while !forest.nodes[place].is_leaf() {
                    place = forest.child(place, values[forest.nodes[place].column as usize]);
                }
                (place as u32, row as u32)
            };
            let mut arrivals: Vec<_> = values
                .chunks(forest.columns)
                .enumerate()
                .map(descend)
                .collect();
            arrivals.sort_unstable();
            arrivals
        });
        let mut splits = vec![Vec::new(); forest.columns];
        for (tree, &(root, _)) in forest.trees.iter().enumerate() {
            for place in root as u32..forest.nodes[root].end {
                let node = &forest.nodes[place as usize];
                if !node.is_leaf() {
                    splits[node.column as usize].push((place, tree as u32));
                }
            }
        }
        let rows = values.len() / forest.columns;
        Self {
            forest,
            rows,
            values,
            arrivals,
            splits,
        }
    }

    /// The sum of each row's leaves, rows by outputs.
    pub fn scores(&self, out: &mut [f64]) {
        out.fill(0.0);
        for (arrivals, &(_, first)) in self.arrivals.iter().zip(&self.forest.trees) {
            for &(leaf, row) in arrivals {
                let scores = &mut out[row as usize * self.forest.outputs + first..];
                for (score, value) in scores.iter_mut().zip(self.forest.leaf(leaf as usize)) {
                    *score += value;
                }
            }
        }
    }

    /// `base` plus the change of leaves: features by draws by rows by outputs.
    pub fn replaced_scores(
        &self,
        gate: &Gate,
        base: &[f64],
        columns: &[i64],
        block: &Replaced,
        out: &mut [f64],
    ) -> Result<()> {
        let columns = positions("columns", columns, self.forest.columns)?;
        let features = block
            .features
            .iter()
            .zip(out.chunks_mut(block.count * base.len()));
        let jobs = features.flat_map(|(feature, out)| {
            let bundles = out.chunks_mut(BUNDLE * base.len()).enumerate();
            bundles.map(move |(bundle, out)| (feature, bundle * BUNDLE, out))
        });
        gate.each(jobs, |(feature, first, out)| {
            out.chunks_mut(base.len())
                .for_each(|scores| scores.copy_from_slice(base));
            let draws = first..first + out.len() / base.len();
            self.reroute(
                gate,
                &columns[feature.clone()],
                &by_row(block, feature, &draws),
                draws.len(),
                out,
            );
        });
        Ok(())
    }

    /// Add to `out` the leaf changes of `count` draws of one feature's `columns`.
    fn reroute(
        &self,
        gate: &Gate,
        columns: &[usize],
        drawn: &[f64],
        count: usize,
        out: &mut [f64],
    ) {
        let forest = &self.forest;
        let mut splits: Vec<_> = columns
            .iter()
            .flat_map(|&column| &self.splits[column])
            .collect();
        splits.sort_unstable();
        let mut slots: Vec<_> = columns
            .iter()
            .enumerate()
            .map(|(slot, &c)| (c as u32, slot))
            .collect();
        slots.sort_unstable();
        let slot_of = |column: u32| match slots[..] {
            [(only, slot)] => (only == column).then_some(slot),
            _ => slots
                .binary_search_by_key(&column, |pair| pair.0)
                .ok()
                .map(|at| slots[at].1),
        };
        let (mut covered, mut pending) = (0, Vec::new());
        for &(start, tree) in splits {
            if start < covered || gate.stopped() {
                continue;
            }
            covered = forest.nodes[start as usize].end;
            let arrivals = &self.arrivals[tree as usize];
            let below = |node: u32| arrivals.partition_point(|arrival| arrival.0 < node);
            let first_output = forest.trees[tree as usize].1;
            for &(home, row) in &arrivals[below(start)..below(covered)] {
                let (home, row) = (home as usize, row as usize);
                let values = &self.values[row * forest.columns..][..forest.columns];
                pending.push((start as usize, u64::MAX >> (BUNDLE - count)));
                while let Some((mut place, mut bundle)) = pending.pop() {
                    while !forest.nodes[place].is_leaf() {
                        let node = &forest.nodes[place];
                        let Some(slot) = slot_of(node.column) else {
                            place = forest.child(place, values[node.column as usize]);
                            continue;
                        };
                        let drawn = &drawn[(row * columns.len() + slot) * count..][..count];
                        let left = drawn.iter().enumerate().fold(0, |bits, (draw, &value)| {
                            bits | u64::from(forest.goes_left(place, value)) << draw
                        });
                        if bundle & left == 0 {
                            place = node.right as usize;
                            continue;
                        }
                        if bundle & !left != 0 {
                            pending.push((node.right as usize, bundle & !left));
                        }
                        (place, bundle) = (place + 1, bundle & left);
                    }
                    while place != home && bundle != 0 {
                        let cell = bundle.trailing_zeros() as usize * self.rows + row;
                        let scores = &mut out[cell * forest.outputs + first_output..];
                        let leaves = forest.leaf(place).iter().zip(forest.leaf(home));
                        scores
                            .iter_mut()
                            .zip(leaves)
                            .for_each(|(s, (new, old))| *s += new - old);
                        bundle &= bundle - 1;
                    }
                }
            }
        }
    }
}

/// One feature's `draws` as rows by columns by draws, so that a row's draws are adjacent.
fn by_row(block: &Replaced, feature: &Range<usize>, draws: &Range<usize>) -> Vec<f64> {
    let stride = feature.len() * draws.len();
    let mut drawn = vec![0.0; block.rows * stride];
    let sources = feature
        .clone()
        .flat_map(|c| draws.clone().map(move |k| block.draw(c, k)));
    for (offset, source) in sources.enumerate() {
        for (row, &value) in source.iter().enumerate() {
            drawn[row * stride + offset] = value;
        }
    }
    drawn
}

#[cfg(test)]
mod tests {
    use super::super::forest::tests::small_tree;
    use super::*;

    #[test]
    fn only_rows_that_reach_the_split_can_change() {
        let gate = Gate::default();
        let forest = small_tree([2, 0, 4, 0, 0]).unwrap();
        let routed = Routed::new(&gate, forest, vec![-1.0, -1.0, 1.0, -1.0]);
        let (mut base, mut out) = ([0.0; 2], [0.0; 4]);
        routed.scores(&mut base);
        assert_eq!(base, [1.0, 10.0]);
        let features = segments_of_one();
        let block = Replaced {
            features: &features,
            draws: &[5.0, 5.0, 0.0, 0.0],
            count: 2,
            rows: 2,
        };
        routed
            .replaced_scores(&gate, &base, &[1], &block, &mut out)
            .unwrap();
        assert_eq!(out, [1.0, 100.0, 1.0, 10.0]);
    }

    fn segments_of_one() -> Vec<Range<usize>> {
        crate::error::segments("offsets", &[0, 1], 1).unwrap()
    }
}
