//! The rough part of a learner: boosted trees on histograms, for steps, levels and interactions.
//!
//! A split must be significant to stay, so no rows are held back to stop boosting.

use serde::{Deserialize, Serialize};

use super::cuts::{RIDGE, packed, slope, weight};
use super::gradients::Objective;
use super::growing::{Branch, Grower, choose_active, histograms};
use super::inputs::Input;
use crate::bytes::ByteSet;
use crate::parallel::Executor;
use crate::row_sets::RowSet;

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

#[derive(Serialize, Deserialize)]
pub enum Tree {
    Leaf(f32),
    Split {
        input: usize,
        goes_right: ByteSet,
        sides: Box<[Tree; 2]>,
    },
}

impl Tree {
    /// Keep a tree that was grown on the `active` inputs. Moves the scores, and credits its inputs.
    fn new(
        branch: Branch,
        active: &[usize],
        unit: f64,
        scores: &mut [f32],
        relevance: &mut [f64],
    ) -> Self {
        let Some(split) = branch.split else {
            let step = slope(branch.sum) / (weight(branch.sum) + RIDGE);
            let leaf = Self::Leaf((step * (LEARNING_RATE * unit)) as f32);
            leaf.add_to(scores, &[], &branch.members);
            return leaf;
        };
        relevance[active[split.lane]] += split.cut.gain;
        Self::Split {
            input: active[split.lane],
            goes_right: split.cut.goes_right,
            sides: Box::new(
                split
                    .sides
                    .map(|side| Self::new(side, active, unit, scores, relevance)),
            ),
        }
    }

    pub fn add_to(&self, scores: &mut [f32], inputs: &[&Input], rows: &RowSet) {
        match self {
            Self::Leaf(value) => rows
                .list()
                .iter()
                .for_each(|&row| scores[row as usize] += value),
            Self::Split {
                input,
                goes_right,
                sides,
            } => {
                for (side, rows) in sides
                    .iter()
                    .zip(rows.split(&inputs[*input].bins, goes_right))
                {
                    side.add_to(scores, inputs, &rows);
                }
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
    let (mut trees, mut chosen, mut turns) = (Vec::new(), Vec::new(), 0..);
    while trees.len() < effort.max_trees && !inputs.is_empty() && !executor.stopped() {
        let gradients = objective.gradients();
        let (sums, dispersion) = (&packed(&gradients), gradients.dispersion);
        let mut known = None;
        if trees.len() % REFRESH == 0 {
            let found = choose_active(executor, inputs, sums, dispersion, &relevance);
            (chosen, known) = (found.0, Some(found.1));
        }
        let active: &[&Input] = &Vec::from_iter(chosen.iter().map(|&input| inputs[input]));
        let all = known.unwrap_or_else(|| histograms(executor, active, sums, None));
        let grower = Grower {
            executor,
            active,
            sums,
            dispersion,
            split_cost: effort.split_cost,
        };
        let mut attempts = (turns.by_ref().take(PATIENCE.min(active.len())))
            .map(|turn| grower.grow(RowSet::first(rows), &all, depth, Some(turn)));
        let Some(root) = attempts.find(|root| root.split.is_some()) else {
            break;
        };
        let scores = &mut objective.scores;
        trees.push(Tree::new(
            root,
            &chosen,
            gradients.unit,
            scores,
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
            tree.add_to(&mut scores, &inputs, &RowSet::first(400));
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
