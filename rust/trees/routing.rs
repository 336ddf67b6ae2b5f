//! The test rows routed through a forest once, then rerouted only where a column is replaced.

use std::ops::Range;

use super::arrivals::Arrivals;
use super::rerouting::{Rerouting, reroute};
use super::{Forest, Job};
use crate::linear::Replaced;
use crate::parallel::Executor;
use crate::vectors::Vector;

/// Draws travel down a tree together, as the bits of one word.
pub const BUNDLE: usize = u64::BITS as usize;
/// Rows are routed in runs of this many, whose values and draws stay in the cache.
pub const RUN: usize = 1024;

pub struct Routed {
    forest: Forest,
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

    /// Write the job's base plus the change of leaves, under draws of `own`: a feature's columns in
    /// rising order, each with its place among the drawn ones.
    pub(super) fn score(
        &self,
        executor: &Executor,
        own: &[(u32, usize)],
        block: &Replaced,
        job: Job,
    ) {
        let arrivals = &self.arrivals[job.rows.start / RUN * self.forest.roots.len()..];
        let mut state = Rerouting::new(
            &self.forest,
            &self.columns,
            (job.rows, job.base),
            (own, job.outs.len()),
            |drawn, draw| block.draw(drawn, job.first + draw),
        );
        let splits = own.iter().flat_map(|pair| &self.splits[pair.0 as usize]);
        let (mut forks, mut covered) = (Vec::from_iter(splits), 0);
        forks.sort_unstable();
        for &(fork, tree) in forks.into_iter().take_while(|_| !executor.stopped()) {
            reroute(
                &mut state,
                &arrivals[tree as usize],
                fork as usize,
                fork >= covered,
            );
            covered = covered.max(self.forest.nodes[fork as usize].end);
        }
        for (draw, out) in job.outs.into_iter().enumerate() {
            state.write(draw, out);
        }
    }
}
