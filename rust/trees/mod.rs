//! Scores of a tree ensemble with columns replaced, at a cost that does not depend on the
//! number of columns: a row can change leaf only below a split on a replaced column.
//!
//! There are two kernels, which give the same bits: `small` for the trees of boosting, and `routing`
//! for any others.

mod arrivals;
mod coding;
mod draws;
mod forest;
mod rerouting;
mod routing;
mod small;

use std::ops::Range;

pub use forest::{Forest, Layout};
use routing::Routed;
use small::SmallTrees;

use crate::error::{Result, positions};
use crate::linear::Replaced;
use crate::parallel::Executor;
use crate::vectors::Vector;

/// A forest on some rows.
pub struct Trees {
    kernel: Kernel,
    width: usize,
    pub rows: usize,
    pub outputs: usize,
}

enum Kernel {
    Small(SmallTrees),
    Large(Routed),
}

/// Some draws of one feature on some rows.
struct Job<'a> {
    feature: usize,
    rows: Range<usize>,
    /// The scores of those rows, by outputs.
    base: &'a [f64],
    /// The first draw, and the new scores under it and under each that follows.
    first: usize,
    outs: Vec<&'a mut [f64]>,
}

impl Trees {
    pub fn new(executor: &Executor, forest: Forest, columns: &[Vector<f64>], rows: usize) -> Self {
        let outputs = forest.outputs;
        let kernel = match SmallTrees::new(executor, &forest, columns, rows) {
            Some(small) => Kernel::Small(small),
            None => Kernel::Large(Routed::new(executor, forest, columns, rows)),
        };
        Self {
            kernel,
            width: columns.len(),
            rows,
            outputs,
        }
    }

    /// The sum of each row's leaves, rows by outputs.
    pub fn scores(&self, executor: &Executor, out: &mut [f64]) {
        match &self.kernel {
            Kernel::Small(trees) => trees.scores(executor, out),
            Kernel::Large(trees) => trees.scores(executor, out),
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
        let columns = positions("columns", columns, self.width)?;
        // Each feature's columns in rising order, with their places among the drawn ones.
        let features = block.features.iter().map(|own| {
            let mut own = Vec::from_iter(own.clone().map(|drawn| (columns[drawn] as u32, drawn)));
            own.sort_unstable();
            own
        });
        match &self.kernel {
            Kernel::Small(trees) => {
                let features = executor.map(features, |own| trees.feature(own));
                let jobs = self.jobs(base, block, [small::DRAWS, small::ROWS], out);
                // Only a stop leaves features out, and then no job starts.
                executor.each(jobs.into_iter(), |job| {
                    features[job.feature].score(block, job)
                });
            }
            Kernel::Large(trees) => {
                let features: Vec<_> = features.collect();
                let jobs = self.jobs(base, block, [routing::BUNDLE, routing::RUN], out);
                executor.each(jobs.into_iter(), |job| {
                    trees.score(executor, &features[job.feature], block, job)
                });
            }
        }
        Ok(())
    }

    /// Cut the work into jobs of at most so many draws and rows.
    fn jobs<'a>(
        &self,
        base: &'a [f64],
        block: &Replaced,
        [draws, rows]: [usize; 2],
        out: &'a mut [f64],
    ) -> Vec<Job<'a>> {
        let (mut jobs, size) = (Vec::new(), rows * self.outputs);
        for (feature, out) in out.chunks_mut(block.count * base.len()).enumerate() {
            for (bundle, out) in out.chunks_mut(draws * base.len()).enumerate() {
                let by_draw = out.chunks_mut(base.len());
                let mut by_draw = Vec::from_iter(by_draw.map(|scores| scores.chunks_mut(size)));
                for (run, base) in base.chunks(size).enumerate() {
                    jobs.push(Job {
                        feature,
                        rows: run * rows..self.rows.min((run + 1) * rows),
                        base,
                        first: bundle * draws,
                        outs: by_draw.iter_mut().filter_map(Iterator::next).collect(),
                    });
                }
            }
        }
        jobs
    }
}

#[cfg(test)]
mod tests {
    use super::forest::tests::small_tree;
    use super::*;

    #[test]
    fn only_rows_that_reach_the_split_can_change() {
        let (executor, forest) = (Executor::default(), || small_tree([2, 0, 4, 0, 0]).unwrap());
        let columns = [vec![-1.0, 1.0], vec![-1.0, -1.0]].map(|own| Vector::Dense(own.into()));
        let small = Trees::new(&executor, forest(), &columns, 2);
        let large = Trees {
            kernel: Kernel::Large(Routed::new(&executor, forest(), &columns, 2)),
            ..small
        };
        for trees in [small, large] {
            let (mut base, mut out) = ([0.0; 2], [0.0; 4]);
            trees.scores(&executor, &mut base);
            assert_eq!(base, [1.0, 10.0]);
            let block = Replaced {
                features: &crate::error::segments("offsets", &[0, 1], 1).unwrap(),
                draws: &[5.0, 5.0, 0.0, 0.0],
                count: 2,
                rows: 2,
            };
            (trees.replaced_scores(&executor, &base, &[1], &block, &mut out)).unwrap();
            assert_eq!(out, [1.0, 100.0, 1.0, 10.0]);
        }
    }
}
