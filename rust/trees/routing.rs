//! The test rows routed through a forest once, then rerouted only where a column is replaced.

use std::ops::Range;

use super::Forest;
use super::arrivals::Arrivals;
use super::rerouting::{Rerouting, reroute};
use crate::error::{Result, positions};
use crate::linear::Replaced;
use crate::parallel::Executor;
use crate::vectors::Vector;

/// Draws travel down a tree together, as the bits of one word.
const BUNDLE: usize = u64::BITS as usize;
/// Rows are routed in runs of this many, whose values and draws stay in the cache.
const RUN: usize = 1024;

pub struct Routed {
    pub forest: Forest,
    pub rows: usize,
    columns: Vec<Vector<'static, f64>>,
    /// Runs by trees.
    arrivals: Vec<Arrivals>,
    /// For each column, the (node, tree) of every split on it, in preorder.
    splits: Vec<Vec<(u32, u32)>>,
}

fn rows_of(run: usize, rows: usize) -> Range<usize> {
    run * RUN..rows.min((run + 1) * RUN)
}

impl Routed {
    pub fn new(executor: &Executor, forest: Forest, columns: &[Vector<f64>], rows: usize) -> Self {
        let runs = 0..rows.div_ceil(RUN);
        let jobs = runs.flat_map(|run| forest.roots.iter().map(move |&root| (run, root)));
        let arrivals = executor.map(jobs, |(run, root)| {
            Arrivals::new(&forest, root, columns, rows_of(run, rows))
        });
        let mut splits = vec![Vec::new(); columns.len()];
        for (tree, &root) in forest.roots.iter().enumerate() {
            for place in root as u32..forest.nodes[root].end {
                let node = &forest.nodes[place as usize];
                if !node.is_leaf() {
                    splits[node.column as usize].push((place, tree as u32));
                }
            }
        }
        Self {
            forest,
            rows,
            columns: executor.map(columns.iter(), Vector::to_owned),
            arrivals,
            splits,
        }
    }

    /// The sum of each row's leaves, rows by outputs.
    pub fn scores(&self, executor: &Executor, out: &mut [f64]) {
        let (forest, runs) = (&self.forest, self.arrivals.chunks(self.forest.roots.len()));
        executor.each(
            runs.zip(out.chunks_mut(RUN * forest.outputs)),
            |(run, out)| {
                out.fill(0.0);
                for (leaf, rows) in run.iter().flat_map(|arrivals| arrivals.below(0..u32::MAX)) {
                    let first = forest.nodes[leaf].first_output();
                    for &row in rows {
                        let scores = out[usize::from(row) * forest.outputs + first..].iter_mut();
                        scores
                            .zip(forest.leaf(leaf))
                            .for_each(|(score, value)| *score += value);
                    }
                }
            },
        );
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
        let columns = positions("columns", columns, self.columns.len())?;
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
        executor.each(jobs.into_iter(), |(feature, first, run, base, outputs)| {
            let own = &columns[feature.clone()];
            let mut drawn_columns: Vec<(u32, usize)> =
                own.iter().map(|&column| column as u32).zip(0..).collect();
            drawn_columns.sort_unstable();
            let mut state = Rerouting::new(
                &self.forest,
                &self.columns,
                (rows_of(run, self.rows), base),
                (&drawn_columns, outputs.len()),
                |index, draw| block.draw(feature.start + index, first + draw),
            );
            let mut forks: Vec<_> = own
                .iter()
                .flat_map(|&column| &self.splits[column])
                .collect();
            forks.sort_unstable();
            let (arrivals, mut covered) = (&self.arrivals[run * self.forest.roots.len()..], 0);
            for &(fork, tree) in forks.into_iter().take_while(|_| !executor.stopped()) {
                reroute(
                    &mut state,
                    &arrivals[tree as usize],
                    fork as usize,
                    fork >= covered,
                );
                covered = covered.max(self.forest.nodes[fork as usize].end);
            }
            for (draw, out) in outputs.into_iter().enumerate() {
                state.write(draw, out);
            }
        });
        Ok(())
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
        let columns = [vec![-1.0, 1.0], vec![-1.0, -1.0]].map(|own| Vector::Dense(own.into()));
        let routed = Routed::new(&executor, forest, &columns, 2);
        let (mut base, mut out) = ([0.0; 2], [0.0; 4]);
        routed.scores(&executor, &mut base);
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
