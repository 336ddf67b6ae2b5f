//! The test rows routed through a forest once, then rerouted only where a column is replaced.

use std::ops::Range;

use multiversion::multiversion;

use super::Forest;
use crate::error::{Result, positions};
use crate::linear::Replaced;
use crate::parallel::Executor;
use crate::sorting::partition;

/// Draws travel down a tree together, as the bits of one word.
const BUNDLE: usize = u64::BITS as usize;
/// Rows are routed in runs of this many, whose values and draws stay in the cache.
const RUN: usize = 1024;

/// The rows of a run in the order of their leaves in one tree, so that those below any node are
/// one range.
struct Arrivals {
    rows: Vec<u32>,
    /// Each leaf that is reached, with the end of its range of `rows`.
    leaves: Vec<(u32, u32)>,
}

impl Arrivals {
    fn new(forest: &Forest, root: usize, values: &[f64]) -> Self {
        let mut rows: Vec<u32> = (0..(values.len() / forest.columns) as u32).collect();
        let (mut leaves, mut spare) = (Vec::new(), rows.clone());
        let mut pending = vec![(root, 0..rows.len())];
        while let Some((place, range)) = pending.pop() {
            let node = &forest.nodes[place];
            if node.is_leaf() {
                leaves.push((place as u32, range.end as u32));
                continue;
            }
            let value = |row: u32| values[row as usize * forest.columns + node.column as usize];
            let cut = range.start
                + partition(&mut rows[range.clone()], &mut spare, |row| {
                    !forest.goes_left(place, value(row))
                });
            let sides = [
                (node.right as usize, cut..range.end),
                (place + 1, range.start..cut),
            ];
            pending.extend(sides.into_iter().filter(|side| !side.1.is_empty()));
        }
        Self { rows, leaves }
    }

    /// The leaves among these nodes, each with its rows.
    fn below(&self, nodes: Range<u32>) -> impl Iterator<Item = (usize, &[u32])> {
        let [first, last] =
            [nodes.start, nodes.end].map(|node| self.leaves.partition_point(|leaf| leaf.0 < node));
        (first..last).map(|index| {
            let start = index
                .checked_sub(1)
                .map_or(0, |before| self.leaves[before].1);
            let (leaf, end) = self.leaves[index];
            (leaf as usize, &self.rows[start as usize..end as usize])
        })
    }
}

pub struct Routed {
    pub forest: Forest,
    pub rows: usize,
    /// Rows by columns.
    values: Vec<f64>,
    /// Runs by trees.
    arrivals: Vec<Arrivals>,
    /// For each column, the (node, tree) of every split on it, in preorder.
    splits: Vec<Vec<(u32, u32)>>,
}

/// Some draws of one feature on one run of rows.
struct Redrawn<'a> {
    /// The feature's columns in rising order, each with its slot in `drawn`.
    slots: &'a [(u32, usize)],
    /// The run's own values, rows by columns.
    values: &'a [f64],
    /// Rows by slots by draws.
    drawn: Vec<f64>,
    count: usize,
    /// For each row, the draws that differ from its own values.
    changed: Vec<u64>,
}

impl Redrawn<'_> {
    #[inline(always)]
    fn slot_of(&self, column: u32) -> Option<usize> {
        match *self.slots {
            [(only, slot)] => (only == column).then_some(slot),
            _ => self
                .slots
                .binary_search_by_key(&column, |pair| pair.0)
                .ok()
                .map(|at| self.slots[at].1),
        }
    }

    #[inline(always)]
    fn of(&self, row: usize, slot: usize) -> &[f64] {
        &self.drawn[(row * self.slots.len() + slot) * self.count..][..self.count]
    }
}

impl Routed {
    pub fn new(executor: &Executor, forest: Forest, values: Vec<f64>) -> Self {
        let runs = values.chunks(RUN * forest.columns);
        let jobs = runs.flat_map(|run| forest.trees.iter().map(move |&(root, _)| (run, root)));
        let arrivals = executor.map(jobs, |(run, root)| Arrivals::new(&forest, root, run));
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
        let (trees, outputs) = (&self.forest.trees, self.forest.outputs);
        for (run, out) in self
            .arrivals
            .chunks(trees.len())
            .zip(out.chunks_mut(RUN * outputs))
        {
            for (arrivals, &(_, first)) in run.iter().zip(trees) {
                for (leaf, rows) in arrivals.below(0..u32::MAX) {
                    for &row in rows {
                        let scores = out[row as usize * outputs + first..].iter_mut();
                        scores
                            .zip(self.forest.leaf(leaf))
                            .for_each(|(score, value)| *score += value);
                    }
                }
            }
        }
    }

    /// `base` plus the change of leaves: features by draws by rows by outputs.
    pub fn replaced_scores(
        &self,
        executor: &Executor,
        base: &[f64],
        columns: &[i64],
        block: &Replaced,
        out: &mut [f64],
    ) -> Result<()> {
        let columns = positions("columns", columns, self.forest.columns)?;
        let (mut jobs, size) = (Vec::new(), RUN * self.forest.outputs);
        for (feature, out) in block
            .features
            .iter()
            .zip(out.chunks_mut(block.count * base.len()))
        {
            for (bundle, out) in out.chunks_mut(BUNDLE * base.len()).enumerate() {
                let mut by_draw: Vec<_> = out
                    .chunks_mut(base.len())
                    .map(|scores| scores.chunks_mut(size))
                    .collect();
                for (run, base) in base.chunks(size).enumerate() {
                    let outputs: Vec<&mut [f64]> =
                        by_draw.iter_mut().filter_map(Iterator::next).collect();
                    jobs.push((feature, bundle * BUNDLE, run, base, outputs));
                }
            }
        }
        executor.each(
            jobs.into_iter(),
            |(feature, first, run, base, mut outputs)| {
                outputs
                    .iter_mut()
                    .for_each(|scores| scores.copy_from_slice(base));
                let own = &columns[feature.clone()];
                let mut slots: Vec<(u32, usize)> =
                    own.iter().map(|&column| column as u32).zip(0..).collect();
                slots.sort_unstable();
                let redrawn = self.redrawn(&slots, run, outputs.len(), |slot, draw| {
                    block.draw(feature.start + slot, first + draw)
                });
                let mut splits: Vec<_> = own
                    .iter()
                    .flat_map(|&column| &self.splits[column])
                    .collect();
                splits.sort_unstable();
                let mut covered = 0;
                for &(start, tree) in splits {
                    if start >= covered && !executor.stopped() {
                        covered = self.forest.nodes[start as usize].end;
                        let arrivals =
                            &self.arrivals[run * self.forest.trees.len() + tree as usize];
                        reroute(
                            &self.forest,
                            (start as usize, tree as usize),
                            arrivals,
                            &redrawn,
                            &mut outputs,
                        );
                    }
                }
            },
        );
        Ok(())
    }

    /// Lay `count` draws out so that those of a row are adjacent. `source` gives a slot's draw.
    fn redrawn<'a>(
        &'a self,
        slots: &'a [(u32, usize)],
        run: usize,
        count: usize,
        source: impl Fn(usize, usize) -> &'a [f64],
    ) -> Redrawn<'a> {
        let (rows, width) = (
            run * RUN..self.rows.min((run + 1) * RUN),
            self.forest.columns,
        );
        let values = &self.values[rows.start * width..rows.end * width];
        let (mut drawn, mut changed) = (
            vec![0.0; rows.len() * slots.len() * count],
            vec![0; rows.len()],
        );
        for &(column, slot) in slots {
            let own: Vec<u64> = values
                .chunks(width)
                .map(|row| row[column as usize].to_bits())
                .collect();
            for draw in 0..count {
                for (row, &value) in source(slot, draw)[rows.clone()].iter().enumerate() {
                    drawn[(row * slots.len() + slot) * count + draw] = value;
                    changed[row] |= u64::from(value.to_bits() != own[row]) << draw;
                }
            }
        }
        Redrawn {
            slots,
            values,
            drawn,
            count,
            changed,
        }
    }
}

/// Add to `outputs` the changes of leaf below `start`, a split on one of the redrawn columns.
///
/// A draw can leave its row's path only at such a split, so only those are looked at.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2"))]
fn reroute(
    forest: &Forest,
    (start, tree): (usize, usize),
    arrivals: &Arrivals,
    redrawn: &Redrawn,
    outputs: &mut [&mut [f64]],
) {
    let (mut forks, mut pending) = (Vec::new(), Vec::new());
    for (home, rows) in arrivals.below(start as u32..forest.nodes[start].end) {
        forks.clear();
        let mut place = start;
        while place != home {
            let right = forest.nodes[place].right as usize;
            let is_home_left = home < right;
            forks.extend(
                redrawn
                    .slot_of(forest.nodes[place].column)
                    .map(|slot| (place, slot, is_home_left)),
            );
            place = if is_home_left { place + 1 } else { right };
        }
        for row in rows
            .iter()
            .map(|&row| row as usize)
            .filter(|&row| redrawn.changed[row] != 0)
        {
            let mut staying = redrawn.changed[row];
            for &(place, slot, is_home_left) in &forks {
                let left = forest.lefts(place, redrawn.of(row, slot));
                let (leaving, other) = match is_home_left {
                    true => (staying & !left, forest.nodes[place].right as usize),
                    false => (staying & left, place + 1),
                };
                staying &= !leaving;
                if leaving != 0 {
                    pending.push((other, leaving));
                }
            }
            let values = &redrawn.values[row * forest.columns..][..forest.columns];
            while let Some((mut place, mut bundle)) = pending.pop() {
                while !forest.nodes[place].is_leaf() {
                    let node = &forest.nodes[place];
                    let Some(slot) = redrawn.slot_of(node.column) else {
                        place = forest.child(place, values[node.column as usize]);
                        continue;
                    };
                    let left = bundle & forest.lefts(place, redrawn.of(row, slot));
                    if left != 0 && left != bundle {
                        pending.push((node.right as usize, bundle & !left));
                    }
                    (place, bundle) = if left == 0 {
                        (node.right as usize, bundle)
                    } else {
                        (place + 1, left)
                    };
                }
                let cells = row * forest.outputs + forest.trees[tree].1..;
                for (cell, (new, old)) in
                    cells.zip(forest.leaf(place).iter().zip(forest.leaf(home)))
                {
                    let mut draws = bundle;
                    while draws != 0 {
                        outputs[draws.trailing_zeros() as usize][cell] += new - old;
                        draws &= draws - 1;
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::forest::tests::small_tree;
    use super::*;

    #[test]
    fn only_rows_that_reach_the_split_can_change() {
        let executor = Executor::default();
        let forest = small_tree([2, 0, 4, 0, 0]).unwrap();
        let routed = Routed::new(&executor, forest, vec![-1.0, -1.0, 1.0, -1.0]);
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
            .replaced_scores(&executor, &base, &[1], &block, &mut out)
            .unwrap();
        assert_eq!(out, [1.0, 100.0, 1.0, 10.0]);
    }

    fn segments_of_one() -> Vec<Range<usize>> {
        crate::error::segments("offsets", &[0, 1], 1).unwrap()
    }
}
