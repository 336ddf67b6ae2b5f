//! Boosted trees that imitate a model's predictions.
//!
//! They use the bins and the cuts of the sampler's trees. Those search eight columns and stop
//! early, whereas these must search all columns to come close to the model. Sums are in integers.

use std::ops::Range;

use crate::bytes::{ByteSet, holds};
use crate::flexible::{Cut, RIDGE, best_cut, bin_edges, mean, slope, sorted_sample, weight};
use crate::parallel::Executor;
use crate::sorting::partition;

/// Residuals have 16 bits, so the 32 bits of a histogram's sums hold this many.
pub const MAX_ROWS: usize = 1 << 16;
/// A residual of one standard deviation.
const UNIT: f64 = 256.0;
/// The weight of a row. The ridge of a cut then counts as eight rows.
const ROW_WEIGHT: i64 = 256;

/// One run of rows in this many is held out. Neighbours stay together, as they may be alike.
const FOLDS: usize = 5;
const NEIGHBOURS: usize = 8;
/// Boosting ends after this many trees in a row that gain too little.
const PATIENCE: usize = 2;

pub struct BinnedColumn {
    pub bins: Vec<u8>,
    count: usize,
    is_nominal: bool,
    /// The fullest bin. Histograms skip its rows, so a sparse column costs little.
    usual: u8,
    /// Its place in the table, and the feature that it belongs to.
    pub index: usize,
    feature: usize,
}

impl BinnedColumn {
    /// Nominal `values` are levels, numbered from 0 by falling frequency. Others get up to
    /// `max_bins` bins. Bin 0 is for a missing value, or a level that is rare or new.
    pub fn new(
        values: &[f64],
        is_nominal: bool,
        max_bins: usize,
        index: usize,
        feature: usize,
    ) -> Self {
        let bins: Vec<u8> = if is_nominal {
            let bin = |&code: &f64| match (0.0..255.0).contains(&code) {
                true => code as u8 + 1,
                false => 0,
            };
            values.iter().map(bin).collect()
        } else {
            let edges = bin_edges(&sorted_sample(values), max_bins);
            let bin = |value: &f64| match value.is_nan() {
                true => 0,
                false => 1 + edges.partition_point(|edge| edge < value) as u8,
            };
            values.iter().map(bin).collect()
        };
        let mut sizes = [0usize; 256];
        bins.iter().for_each(|&bin| sizes[usize::from(bin)] += 1);
        Self {
            count: sizes.iter().rposition(|&size| size > 0).unwrap_or(0) + 1,
            usual: (0..=255)
                .max_by_key(|&bin| sizes[usize::from(bin)])
                .unwrap_or(0),
            bins,
            is_nominal,
            index,
            feature,
        }
    }
}

/// How far boosting goes.
pub struct Boosting {
    pub max_trees: usize,
    pub max_leaves: usize,
    pub learning_rate: f64,
    /// The chi-square that a split must gain.
    pub split_cost: f64,
    /// A tree must lower the mean squared residual by this much, and by this many standard errors.
    pub least_gain: f64,
    pub least_errors: f64,
    /// Whether that is judged on rows that are held out, which stops trees from fitting noise.
    pub holds_out: bool,
}

/// One split of a tree. Its parent comes before it, and the first is the root.
pub struct Split<'a> {
    pub column: &'a BinnedColumn,
    pub goes_right: ByteSet,
    /// For each side: what it adds to the score of its rows, and the split that follows.
    pub steps: [f32; 2],
    pub next: [Option<usize>; 2],
    /// The features that are read on the way here, this split's included, as one bit for each.
    pub path: u128,
    /// The sum of the squared steps over its rows.
    pub size: f64,
}

pub type Tree<'a> = Vec<Split<'a>>;

/// Fit trees on `columns` to `target`, which is for their first rows. If rows are held out, `run`
/// chooses them, so that many runs between them learn from all rows.
pub fn boost<'a>(
    executor: &Executor,
    columns: &[&'a BinnedColumn],
    target: &[f64],
    options: &Boosting,
    run: usize,
) -> Vec<Tree<'a>> {
    let is_held_out =
        |row: &u32| options.holds_out && (*row as usize / NEIGHBOURS + run).is_multiple_of(FOLDS);
    let (held_out, learnt): (Vec<u32>, Vec<u32>) = (0..target.len() as u32).partition(is_held_out);
    let judged = if options.holds_out {
        &held_out
    } else {
        &learnt
    };
    let cells = Cells::new(columns, target.len());
    let (mut residuals, mut trees) = (target.to_vec(), Vec::new());
    let (mut before, mut kept) = (squares(&residuals, judged), 0);
    while trees.len() < options.max_trees.min(kept + PATIENCE) && !executor.stopped() {
        let unit = mean(&squares(&residuals, &learnt)).sqrt() / UNIT;
        let pack = |residual: &f64| (i64::from((residual / unit) as i16) << 32) + ROW_WEIGHT;
        let grower = Grower {
            columns,
            cells: &cells,
            sums: residuals.iter().map(pack).collect(),
            options,
            step: options.learning_rate * unit * ROW_WEIGHT as f64,
        };
        let tree = grower.grow(learnt.clone(), &mut residuals);
        if tree.is_empty() {
            break;
        }
        send_down(&tree, &mut held_out.clone(), |_, rows, step| {
            rows.iter()
                .for_each(|&row| residuals[row as usize] -= f64::from(step));
        });
        trees.push(tree);
        let after = squares(&residuals, judged);
        let gains: Vec<f64> = before.iter().zip(&after).map(|(a, b)| a - b).collect();
        let error = gains.iter().map(|gain| gain * gain).sum::<f64>().sqrt() / gains.len() as f64;
        if mean(&gains) > options.least_gain.max(options.least_errors * error) {
            (before, kept) = (after, trees.len());
        }
    }
    trees.truncate(kept);
    trees
}

fn squares(values: &[f64], rows: &[u32]) -> Vec<f64> {
    rows.iter()
        .map(|&row| values[row as usize].powi(2))
        .collect()
}

/// Pass `rows` down a tree. `visit` gets each split, the rows on one side of it, and their step.
pub fn send_down(tree: &Tree, rows: &mut [u32], mut visit: impl FnMut(&Split, &[u32], f32)) {
    let mut spare = vec![0; rows.len()];
    let mut pending = vec![(&tree[0], rows)];
    while let Some((split, rows)) = pending.pop() {
        let (bins, goes_right) = (&split.column.bins[..], split.goes_right);
        let kept = partition(rows, &mut spare, |row| {
            holds(&goes_right, bins[row as usize])
        });
        let (left, right) = rows.split_at_mut(kept);
        for (side, own) in [left, right].into_iter().enumerate() {
            visit(split, own, split.steps[side]);
            pending.extend(split.next[side].map(|next| (&tree[next], own)));
        }
    }
}

/// Row by row, the places in a histogram of the cells that are not in their column's usual bin.
struct Cells {
    places: Vec<u32>,
    row_starts: Vec<usize>,
    /// Where each column's bins begin in a histogram, and then its length.
    column_starts: Vec<usize>,
}

impl Cells {
    fn new(columns: &[&BinnedColumn], rows: usize) -> Self {
        let mut column_starts = vec![0];
        for column in columns {
            column_starts.push(column_starts[column_starts.len() - 1] + column.count);
        }
        let (mut places, mut row_starts) = (Vec::new(), vec![0]);
        for row in 0..rows {
            let mut end = places.len();
            places.resize(end + columns.len(), 0);
            for (column, &start) in columns.iter().zip(&column_starts) {
                places[end] = start as u32 + u32::from(column.bins[row]);
                end += usize::from(column.bins[row] != column.usual);
            }
            places.truncate(end);
            row_starts.push(end);
        }
        Self {
            places,
            row_starts,
            column_starts,
        }
    }
}

struct Leaf {
    /// Its run of the tree's order of rows.
    rows: Range<usize>,
    sum: i64,
    histogram: Vec<i64>,
    best: Option<(usize, Cut)>,
    /// The split and the side that lead here.
    parent: Option<(usize, usize)>,
}

struct Grower<'a, 'b> {
    columns: &'b [&'a BinnedColumn],
    cells: &'b Cells,
    /// Each row's residual, packed above its weight.
    sums: Vec<i64>,
    options: &'b Boosting,
    /// From a ratio of those sums to a change of score.
    step: f64,
}

impl<'a> Grower<'a, '_> {
    /// Split the leaf that gains most, again and again. Takes the tree's fit off the `residuals`.
    fn grow(&self, mut order: Vec<u32>, residuals: &mut [f64]) -> Tree<'a> {
        let (mut tree, mut spare) = (Tree::new(), order.clone());
        let sum = order.iter().map(|&row| self.sums[row as usize]).sum();
        let mut leaves = vec![self.leaf(0..order.len(), sum, self.histogram(&order, sum), None)];
        while leaves.len() < self.options.max_leaves {
            let gain = |leaf: &Leaf| leaf.best.as_ref().map_or(0.0, |best| best.1.gain);
            leaves.sort_by(|a, b| gain(a).total_cmp(&gain(b)));
            let Some((column, cut)) = leaves.last_mut().and_then(|leaf| leaf.best.take()) else {
                break;
            };
            let Some(leaf) = leaves.pop() else { break };
            let (column, rows) = (self.columns[column], leaf.rows.clone());
            let goes_right = |row: u32| holds(&cut.goes_right, column.bins[row as usize]);
            let middle = rows.start
                + partition(
                    &mut order[rows.clone()],
                    &mut spare[..rows.len()],
                    goes_right,
                );
            let sides = [rows.start..middle, middle..rows.end];
            let sums = [cut.left_sum, leaf.sum - cut.left_sum];

            let (steps, here) = (
                sums.map(|sum| self.value(sum) - self.value(leaf.sum)),
                tree.len(),
            );
            let mut path = 1 << column.feature;
            if let Some((parent, side)) = leaf.parent {
                tree[parent].next[side] = Some(here);
                path |= tree[parent].path;
            }
            tree.push(Split {
                column,
                goes_right: cut.goes_right,
                steps: steps.map(|step| step as f32),
                next: [None; 2],
                path,
                size: (0..2)
                    .map(|k| sides[k].len() as f64 * steps[k] * steps[k])
                    .sum(),
            });

            // Only the smaller side is counted. The other is what remains.
            let small = usize::from(sides[1].len() < sides[0].len());
            let counted = self.histogram(&order[sides[small].clone()], sums[small]);
            let mut rest = leaf.histogram;
            rest.iter_mut()
                .zip(&counted)
                .for_each(|(sum, part)| *sum -= part);
            for (side, histogram) in [(small, counted), (1 - small, rest)] {
                let parent = Some((here, side));
                leaves.push(self.leaf(sides[side].clone(), sums[side], histogram, parent));
            }
        }
        for leaf in leaves {
            let value = self.value(leaf.sum) - self.value(sum);
            order[leaf.rows]
                .iter()
                .for_each(|&row| residuals[row as usize] -= value);
        }
        tree
    }

    fn value(&self, sum: i64) -> f64 {
        self.step * slope(sum) / (weight(sum) + RIDGE)
    }

    fn histogram(&self, rows: &[u32], total: i64) -> Vec<i64> {
        let Cells {
            places,
            row_starts,
            column_starts,
        } = self.cells;
        let mut histogram = vec![0; column_starts[self.columns.len()]];
        for &row in rows {
            let (row, sum) = (row as usize, self.sums[row as usize]);
            for &place in &places[row_starts[row]..row_starts[row + 1]] {
                histogram[place as usize] += sum;
            }
        }
        for (column, &start) in self.columns.iter().zip(column_starts) {
            let own = &mut histogram[start..][..column.count];
            own[usize::from(column.usual)] = total - own.iter().sum::<i64>();
        }
        histogram
    }

    fn leaf(
        &self,
        rows: Range<usize>,
        sum: i64,
        histogram: Vec<i64>,
        parent: Option<(usize, usize)>,
    ) -> Leaf {
        let dispersion = UNIT * UNIT / ROW_WEIGHT as f64;
        let mut best: Option<(usize, Cut)> = None;
        for (index, column) in self.columns.iter().enumerate() {
            let own = &histogram[self.cells.column_starts[index]..][..column.count];
            if own[usize::from(column.usual)] == sum {
                continue;
            }
            let bar = best
                .as_ref()
                .map_or(self.options.split_cost, |best| best.1.gain);
            let found = best_cut(own, column.is_nominal, dispersion, bar);
            best = found.map(|cut| (index, cut)).or(best);
        }
        Leaf {
            rows,
            sum,
            histogram,
            best,
            parent,
        }
    }
}
