//! Growing one tree on histograms of the gradients.

use std::cell::Cell;

use super::bytes::holds;
use super::cuts::{Cut, best_cut, middle_cut};
use super::inputs::{Input, MAX_BINS};
use crate::parallel::Executor;
use crate::sorting::partition;

/// Trees search only this many inputs, whose bins fit in one word for each row.
const ACTIVE: usize = 8;

/// The inputs that trees search, most promising first, and their bins row by row.
#[derive(Default)]
pub struct Active {
    pub inputs: Vec<usize>,
    bins: Vec<[u8; ACTIVE]>,
    /// The length of each one's histogram.
    stride: usize,
}

impl Active {
    /// By the best split of all rows, and by past use: an input whose own effect is spent may
    /// still interact.
    pub fn choose(inputs: &[&Input], sums: &[i64], dispersion: f64, relevance: &[f64]) -> Self {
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
        for (lane, &input) in chosen.iter().enumerate() {
            bins.iter_mut()
                .zip(&inputs[input].bins)
                .for_each(|(row, &bin)| row[lane] = bin);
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

pub struct Split {
    pub cut: Cut,
    pub input: usize,
    pub sides: [Branch; 2],
}

pub struct Branch {
    pub rows: usize,
    pub sum: i64,
    pub split: Option<Box<Split>>,
    /// The gains of its splits, less their costs.
    profit: f64,
}

pub struct Grower<'a> {
    pub executor: &'a Executor,
    pub inputs: &'a [&'a Input],
    pub active: &'a Active,
    pub sums: &'a [i64],
    pub dispersion: f64,
    pub split_cost: f64,
}

impl Grower<'_> {
    /// The active inputs' histograms, one after another, of these rows or of all.
    pub fn histograms(&self, members: Option<&[u32]>) -> Vec<i64> {
        let Active { bins, stride, .. } = self.active;
        self.executor
            .sum_over_rows(members.map_or(bins.len(), <[u32]>::len), |places| {
                // With room for any byte, no index needs a check.
                let mut histograms = vec![0; ACTIVE * stride + MAX_BINS];
                let cells = Cell::from_mut(&mut histograms[..]).as_slice_of_cells();
                let lanes: [&[Cell<i64>]; ACTIVE] =
                    std::array::from_fn(|lane| &cells[lane * stride..][..MAX_BINS]);
                let add = |(bins, sum): (&[u8; ACTIVE], &i64)| {
                    for (lane, &bin) in lanes.iter().zip(bins) {
                        lane[usize::from(bin)].update(|total| total + sum);
                    }
                };
                match members {
                    None => bins[places.clone()]
                        .iter()
                        .zip(&self.sums[places])
                        .for_each(add),
                    Some(members) => members[places]
                        .iter()
                        .for_each(|&row| add((&bins[row as usize], &self.sums[row as usize]))),
                }
                histograms.truncate(ACTIVE * stride);
                histograms
            })
    }

    /// Grow to full depth, then keep what pays. `members` ends up in the order of the leaves.
    ///
    /// An interaction may show in no single split. So a root, which is told its tree's `turn`,
    /// halves each active input in turn when it has no significant split. That cut, which is not
    /// searched for, costs half; and below the root, half the cost is enough to be tried.
    pub fn grow(
        &self,
        members: &mut [u32],
        mut histograms: Vec<i64>,
        depth: u32,
        turn: Option<usize>,
    ) -> Branch {
        let (active, stride) = (&self.active.inputs, self.active.stride);
        let histogram =
            |lane: usize| &histograms[lane * stride..][..self.inputs[active[lane]].bin_count];
        let (rows, sum) = (members.len(), histogram(0).iter().sum());
        let leaf = |rows, sum| Branch {
            rows,
            sum,
            split: None,
            profit: 0.0,
        };
        let mut best: Option<(usize, Cut)> = None;
        for (lane, &input) in active.iter().enumerate() {
            let bar = best.as_ref().map_or(
                self.split_cost / if turn.is_some() { 1.0 } else { 2.0 },
                |(_, cut)| cut.gain,
            );
            let found = best_cut(
                histogram(lane),
                self.inputs[input].is_nominal,
                self.dispersion,
                bar,
            );
            best = found.map(|cut| (lane, cut)).or(best);
        }
        let halved = || {
            turn.map(|turn| turn % active.len())
                .map(|lane| (lane, middle_cut(histogram(lane))))
        };
        let Some((lane, cut)) = best.or_else(halved) else {
            return leaf(rows, sum);
        };
        let bins = &self.inputs[active[lane]].bins[..];
        let goes_right: [bool; MAX_BINS] =
            std::array::from_fn(|bin| holds(&cut.goes_right, bin as u8));
        let kept = partition(members, &mut vec![0; rows], |row| {
            goes_right[usize::from(bins[row as usize])]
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
            input: active[lane],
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
