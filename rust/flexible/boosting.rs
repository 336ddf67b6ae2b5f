//! The rough part of a learner: boosted trees on histograms, for steps, levels and interactions.
//!
//! A split must be significant to stay, so no rows are held back to stop boosting.

use serde::{Deserialize, Serialize};

use super::bytes::{ByteSet, holds};
use super::cuts::{RIDGE, packed, slope, weight};
use super::gradients::Objective;
use super::growing::{Active, Branch, Grower, Split};
use super::inputs::Input;
use crate::parallel::Executor;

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
