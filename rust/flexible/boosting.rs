//! The rough part of a learner: boosted trees on histograms, for steps, levels and interactions.
//!
//! A split must be significant to stay, so no rows are held back to stop boosting.

use serde::{Deserialize, Serialize};

use super::bytes::{ByteSet, holds};
use super::cuts::{Cut, RIDGE, best_cut, middle_cut, packed, slope, weight};
use super::gradients::Objective;
use super::inputs::{Input, MAX_BINS};
use crate::parallel::Executor;
use crate::sorting::partition;

/// Trees search only this many inputs, whose bins fit in one word for each row.
const ACTIVE: usize = 8;
/// The active inputs are chosen afresh after this many trees.
const REFRESH: usize = 6;
/// Boosting ends after this many attempts at a tree of which nothing stays.
const PATIENCE: usize = 3;
/// High, since the additive terms have done the smooth work and every tree costs a pass.
const LEARNING_RATE: f64 = 0.5;
/// Trees are as deep as leaves of this many rows allow, within the bounds.
const LEAF_ROWS: usize = 64;
const DEPTHS: (u32, u32) = (2, 4);

/// How far boosting goes.
struct Effort {
    max_trees: usize,
    /// The chi-square that a split must add. Chance gives up to about 12.
    split_cost: f64,
}

impl Effort {
    fn for_rows(rows: usize) -> Self {
        match rows < 1 << 18 {
            // More trees, deeper ones or cheaper splits changed no error rate on real tables of up
            // to 54,000 rows. They took time, and left less to redraw, which cost power.
            true => Self {
                max_trees: 8,
                split_cost: 40.0,
            },
            // With so many rows, the tests notice what those few trees leave.
            false => Self {
                max_trees: 32,
                split_cost: 12.0,
            },
        }
    }
}

/// A row moves to `left`, or to the node after it. A leaf leads to itself.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Node {
    input: u16,
    left: u16,
    goes_right: ByteSet,
    value: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Tree {
    nodes: Vec<Node>,
    depth: u32,
}

impl Tree {
    /// Lay out a grown tree, whose rows are in `order`. Moves their scores, and credits its inputs.
    fn new(
        root: Branch,
        order: &[u32],
        unit: f64,
        scores: &mut [f32],
        relevance: &mut [f64],
    ) -> Self {
        let mut tree = Self {
            nodes: vec![Node::default()],
            depth: 0,
        };
        let mut pending = vec![(root, 0, 0, order)];
        while let Some((branch, place, level, members)) = pending.pop() {
            let Some(split) = branch.split else {
                let step = slope(branch.sum) / (weight(branch.sum) + RIDGE);
                let value = (step * (LEARNING_RATE * unit)) as f32;
                members
                    .iter()
                    .for_each(|&row| scores[row as usize] += value);
                tree.nodes[place] = Node {
                    left: place as u16,
                    value,
                    ..Node::default()
                };
                tree.depth = tree.depth.max(level);
                continue;
            };
            let (
                Split {
                    cut,
                    input,
                    sides: [left, right],
                },
                first,
            ) = (*split, tree.nodes.len());
            relevance[input] += cut.gain;
            tree.nodes[place] = Node {
                input: input as u16,
                left: first as u16,
                goes_right: cut.goes_right,
                value: 0.0,
            };
            tree.nodes.resize(first + 2, Node::default());
            let (low, high) = members.split_at(left.rows);
            pending.extend([
                (right, first + 1, level + 1, high),
                (left, first, level + 1, low),
            ]);
        }
        tree
    }

    pub fn add_to(&self, scores: &mut [f32], inputs: &[&Input]) {
        let columns: Vec<&[u8]> = self
            .nodes
            .iter()
            .map(|node| &inputs[usize::from(node.input)].bins[..])
            .collect();
        // A level at a time for a run of rows: their steps do not wait for one another.
        for (run, scores) in scores.chunks_mut(256).enumerate() {
            let mut places = [0u16; 256];
            for _ in 0..self.depth {
                for (row, place) in (256 * run..).zip(&mut places[..scores.len()]) {
                    let (node, bins) = (
                        &self.nodes[usize::from(*place)],
                        columns[usize::from(*place)],
                    );
                    *place = node.left + u16::from(holds(&node.goes_right, bins[row]));
                }
            }
            for (score, place) in scores.iter_mut().zip(places) {
                *score += self.nodes[usize::from(place)].value;
            }
        }
    }
}

/// Improve the scores of `objective`. `relevance` is the chi-square that each input has earned.
pub fn boost(
    executor: &Executor,
    inputs: &[&Input],
    objective: &mut Objective,
    mut relevance: Vec<f64>,
) -> Vec<Tree> {
    let rows = objective.scores.len();
    let depth = (rows / LEAF_ROWS).max(1).ilog2().clamp(DEPTHS.0, DEPTHS.1);
    let effort = Effort::for_rows(rows);
    let (mut trees, mut active) = (Vec::new(), Active::default());
    let (mut order, mut turns) = ((0..rows as u32).collect::<Vec<_>>(), 0..);
    while trees.len() < effort.max_trees && !inputs.is_empty() && !executor.stopped() {
        let gradients = objective.gradients();
        let (sums, dispersion) = (&packed(&gradients), gradients.dispersion);
        if trees.len() % REFRESH == 0 {
            active = Active::choose(inputs, sums, dispersion, &relevance);
        }
        let grower = Grower {
            executor,
            inputs,
            active: &active,
            sums,
            dispersion,
            split_cost: effort.split_cost,
        };
        let histograms = grower.histograms(None);
        let mut attempts = turns
            .by_ref()
            .take(PATIENCE.min(active.inputs.len()))
            .map(|turn| {
                order
                    .iter_mut()
                    .zip(0..)
                    .for_each(|(row, place)| *row = place);
                grower.grow(&mut order, histograms.clone(), depth, Some(turn))
            });
        let Some(root) = attempts.find(|root| root.split.is_some()) else {
            break;
        };
        trees.push(Tree::new(
            root,
            &order,
            gradients.unit,
            &mut objective.scores,
            &mut relevance,
        ));
    }
    trees
}

/// The inputs that trees search, most promising first, and their bins row by row.
#[derive(Default)]
struct Active {
    inputs: Vec<usize>,
    bins: Vec<[u8; ACTIVE]>,
    /// The length of each one's histogram.
    stride: usize,
}

impl Active {
    /// By the best split of all rows, and by past use: an input whose own effect is spent may
    /// still interact.
    fn choose(inputs: &[&Input], sums: &[i64], dispersion: f64, relevance: &[f64]) -> Self {
        let promise = |(input, relevance): (&&Input, &f64)| {
            // Four histograms in turn, so that a run of rows in one bin does not wait on itself.
            let mut parts = [[0; MAX_BINS]; 4];
            for (row, (&bin, sum)) in input.bins.iter().zip(sums).enumerate() {
                parts[row % 4][usize::from(bin)] += sum;
            }
            let whole: Vec<i64> = (0..input.bin_count)
                .map(|bin| parts.iter().map(|part| part[bin]).sum())
                .collect();
            best_cut(&whole, input.is_nominal, dispersion, 0.0).map_or(0.0, |cut| cut.gain)
                + relevance.sqrt()
        };
        let promises: Vec<f64> = inputs.iter().zip(relevance).map(promise).collect();
        let mut chosen: Vec<usize> = (0..inputs.len()).collect();
        chosen.sort_by(|&a, &b| promises[b].total_cmp(&promises[a]));
        chosen.truncate(ACTIVE);
        let mut bins = vec![[0; ACTIVE]; sums.len()];
        for (slot, &input) in chosen.iter().enumerate() {
            bins.iter_mut()
                .zip(&inputs[input].bins)
                .for_each(|(row, &bin)| row[slot] = bin);
        }
        let stride = chosen
            .iter()
            .map(|&input| inputs[input].bin_count)
            .max()
            .unwrap_or(1);
        Self {
            inputs: chosen,
            bins,
            stride,
        }
    }
}

struct Split {
    cut: Cut,
    input: usize,
    sides: [Branch; 2],
}

struct Branch {
    rows: usize,
    sum: i64,
    split: Option<Box<Split>>,
    /// The gains of its splits, less their costs.
    profit: f64,
}

struct Grower<'a> {
    executor: &'a Executor,
    inputs: &'a [&'a Input],
    active: &'a Active,
    sums: &'a [i64],
    dispersion: f64,
    split_cost: f64,
}

impl Grower<'_> {
    /// The active inputs' histograms, one after another, of these rows or of all.
    fn histograms(&self, members: Option<&[u32]>) -> Vec<i64> {
        let Active { bins, stride, .. } = self.active;
        self.executor
            .sum_over_rows(members.map_or(bins.len(), <[u32]>::len), |places| {
                let mut histograms = vec![0; ACTIVE * stride];
                for place in places {
                    let row = members.map_or(place, |members| members[place] as usize);
                    let sum = self.sums[row];
                    for (slot, bin) in bins[row].into_iter().enumerate() {
                        histograms[slot * stride + usize::from(bin)] += sum;
                    }
                }
                histograms
            })
    }

    /// Grow to full depth, then keep what pays. `members` ends up in the order of the leaves.
    ///
    /// An interaction may show in no single split. So a root, which is told its tree's `turn`,
    /// halves each active input in turn when it has no significant split. That cut, which is not
    /// searched for, costs half; and below the root, half the cost is enough to be tried.
    fn grow(
        &self,
        members: &mut [u32],
        mut histograms: Vec<i64>,
        depth: u32,
        turn: Option<usize>,
    ) -> Branch {
        let (active, stride) = (&self.active.inputs, self.active.stride);
        let histogram =
            |slot: usize| &histograms[slot * stride..][..self.inputs[active[slot]].bin_count];
        let (rows, sum) = (members.len(), histogram(0).iter().sum());
        let leaf = |rows, sum| Branch {
            rows,
            sum,
            split: None,
            profit: 0.0,
        };
        let mut best: Option<(usize, Cut)> = None;
        for (slot, &input) in active.iter().enumerate() {
            let bar = best.as_ref().map_or(
                self.split_cost / if turn.is_some() { 1.0 } else { 2.0 },
                |(_, cut)| cut.gain,
            );
            let found = best_cut(
                histogram(slot),
                self.inputs[input].is_nominal,
                self.dispersion,
                bar,
            );
            best = found.map(|cut| (slot, cut)).or(best);
        }
        let halved = || {
            turn.map(|turn| turn % active.len())
                .map(|slot| (slot, middle_cut(histogram(slot))))
        };
        let Some((slot, cut)) = best.or_else(halved) else {
            return leaf(rows, sum);
        };
        let kept = partition(members, &mut vec![0; rows], |row| {
            holds(&cut.goes_right, self.active.bins[row as usize][slot])
        });
        let (low, high) = members.split_at_mut(kept);
        let sides = if depth == 1 {
            [
                leaf(low.len(), cut.left_sum),
                leaf(high.len(), sum - cut.left_sum),
            ]
        } else {
            let mut smaller =
                self.histograms(Some(if low.len() < high.len() { low } else { high }));
            histograms
                .iter_mut()
                .zip(&smaller)
                .for_each(|(sum, part)| *sum -= part);
            if low.len() < high.len() {
                std::mem::swap(&mut smaller, &mut histograms);
            }
            [
                self.grow(low, histograms, depth - 1, None),
                self.grow(high, smaller, depth - 1, None),
            ]
        };
        let profit = cut.gain - self.split_cost / if cut.gain > 0.0 { 1.0 } else { 2.0 }
            + sides[0].profit
            + sides[1].profit;
        if profit <= 0.0 {
            return leaf(rows, sum);
        }
        let split = Some(Box::new(Split {
            cut,
            input: active[slot],
            sides,
        }));
        Branch {
            rows,
            sum,
            split,
            profit,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::gradients::Loss;
    use super::super::inputs::Encoder;
    use super::*;

    #[test]
    fn an_interaction_with_no_main_effect_is_learnt() {
        let column =
            |period: usize| -> Vec<f64> { (0..400).map(|row| (row / period % 2) as f64).collect() };
        let [a, b] = [column(1), column(2)];
        let target: Vec<f32> = a
            .iter()
            .zip(&b)
            .map(|(a, b)| f32::from(a == b) - 0.5)
            .collect();
        let inputs = [a, b].map(|values| Encoder::ordered(&values).encode(&values));
        let inputs = [&inputs[0], &inputs[1]];
        let mut objective = Objective::new(Loss::Huber, target.clone(), vec![0.0; 400]);
        let mut scores = vec![0.0; 400];
        for tree in boost(&Executor::default(), &inputs, &mut objective, vec![0.0; 2]) {
            tree.add_to(&mut scores, &inputs);
        }
        assert_eq!(scores, objective.scores);
        assert!(
            scores
                .iter()
                .zip(target)
                .all(|(score, target)| (score - target).abs() < 0.01)
        );
    }
}
