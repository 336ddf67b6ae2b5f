//! Growing one tree on histograms of the gradients.
//!
//! Here `sums` are the gradients of all rows, each `packed` into one integer.

use super::cuts::{Cut, best_cut, middle_cut};
use super::inputs::{Input, MAX_BINS};
use crate::parallel::Executor;
use crate::row_sets::RowSet;

/// Trees search only this many inputs, whose histograms are filled in one pass.
const ACTIVE: usize = 8;

/// Choose the inputs that trees search, the most promising first, and give their histograms.
///
/// They go by the best split of all rows, and by past use: an input whose own effect is spent may
/// still interact.
pub fn choose_active(
    executor: &Executor,
    inputs: &[&Input],
    sums: &[i64],
    dispersion: f64,
    relevance: &[f64],
) -> (Vec<usize>, Vec<i64>) {
    let batches = inputs.chunks(ACTIVE);
    let all = Vec::from_iter(batches.map(|batch| histograms(executor, batch, sums, None))).concat();
    let each: Vec<&[i64]> = by_input(inputs, &all).collect();
    let promise = |index: usize| {
        let cut = best_cut(each[index], inputs[index].is_nominal, dispersion, 0.0);
        cut.map_or(0.0, |cut| cut.gain) + relevance[index].sqrt()
    };
    let promises: Vec<f64> = (0..inputs.len()).map(promise).collect();
    let mut chosen: Vec<usize> = (0..inputs.len()).collect();
    chosen.sort_by(|&a, &b| promises[b].total_cmp(&promises[a]));
    chosen.truncate(ACTIVE);
    let histograms = Vec::from_iter(chosen.iter().map(|&index| each[index])).concat();
    (chosen, histograms)
}

/// Give the histograms of up to `ACTIVE` inputs, one after another, of some rows or of all.
pub fn histograms(
    executor: &Executor,
    inputs: &[&Input],
    sums: &[i64],
    members: Option<&[u32]>,
) -> Vec<i64> {
    executor.sum_over_rows(members.map_or(sums.len(), <[u32]>::len), |places| {
        let lanes = match members {
            None => filled(inputs, sums, places),
            Some(members) => filled(
                inputs,
                sums,
                members[places].iter().map(|&row| row as usize),
            ),
        };
        let used = lanes.iter().zip(inputs);
        Vec::from_iter(used.map(|(lane, input)| &lane[..input.bin_count])).concat()
    })
}

/// With room for any byte, no index needs a check. The rest keeps the lanes apart in the cache.
type Lanes = [[i64; MAX_BINS + 8]; ACTIVE];

#[inline(never)]
fn filled(inputs: &[&Input], sums: &[i64], rows: impl Iterator<Item = usize>) -> Lanes {
    let bins: [&[u8]; ACTIVE] = std::array::from_fn(|lane| &inputs[lane % inputs.len()].bins[..]);
    assert!(bins.iter().all(|own| own.len() == sums.len()));
    let mut lanes = [[0; MAX_BINS + 8]; ACTIVE];
    for row in rows {
        let sum = sums[row];
        for lane in 0..ACTIVE {
            lanes[lane][usize::from(bins[lane][..sums.len()][row])] += sum;
        }
    }
    lanes
}

fn by_input<'a>(inputs: &[&Input], mut histograms: &'a [i64]) -> impl Iterator<Item = &'a [i64]> {
    (inputs.iter()).filter_map(move |input| histograms.split_off(..input.bin_count))
}

pub struct Split {
    pub cut: Cut,
    /// Its input's place among the active ones.
    pub lane: usize,
    pub sides: [Branch; 2],
}

pub struct Branch {
    pub members: RowSet,
    pub sum: i64,
    pub split: Option<Box<Split>>,
    /// The gains of its splits, less their costs.
    profit: f64,
}

impl Branch {
    fn leaf(members: RowSet, sum: i64) -> Self {
        Self {
            members,
            sum,
            split: None,
            profit: 0.0,
        }
    }
}

pub struct Grower<'a> {
    pub executor: &'a Executor,
    pub active: &'a [&'a Input],
    pub sums: &'a [i64],
    pub dispersion: f64,
    pub split_cost: f64,
}

impl Grower<'_> {
    /// Grow to full depth, then keep what pays. `all` are the histograms of the `members`.
    ///
    /// An interaction may show in no single split. So a root, which is told its tree's `turn`,
    /// halves each active input in turn when it has no significant split. That cut, which is not
    /// searched for, costs half; and below the root, half the cost is enough to be tried.
    pub fn grow(&self, members: RowSet, all: &[i64], depth: u32, turn: Option<usize>) -> Branch {
        let each: Vec<&[i64]> = by_input(self.active, all).collect();
        let sum = each[0].iter().sum();
        let mut best: Option<(usize, Cut)> = None;
        for (lane, input) in self.active.iter().enumerate() {
            let bar = best.as_ref().map_or(
                self.split_cost / if turn.is_some() { 1.0 } else { 2.0 },
                |(_, cut)| cut.gain,
            );
            let found = best_cut(each[lane], input.is_nominal, self.dispersion, bar);
            best = found.map(|cut| (lane, cut)).or(best);
        }
        let halved = || {
            turn.map(|turn| turn % each.len())
                .map(|lane| (lane, middle_cut(each[lane])))
        };
        let Some((lane, cut)) = best.or_else(halved) else {
            return Branch::leaf(members, sum);
        };
        let [low, high] = members.split(&self.active[lane].bins, &cut.goes_right);
        let sides = if depth == 1 {
            [
                Branch::leaf(low, cut.left_sum),
                Branch::leaf(high, sum - cut.left_sum),
            ]
        } else {
            let is_low_smaller = low.count() < high.count();
            let smaller = if is_low_smaller { &low } else { &high };
            let counted = histograms(self.executor, self.active, self.sums, Some(smaller.list()));
            let rest: Vec<i64> = all
                .iter()
                .zip(&counted)
                .map(|(all, part)| all - part)
                .collect();
            let own = if is_low_smaller {
                [counted, rest]
            } else {
                [rest, counted]
            };
            [
                self.grow(low, &own[0], depth - 1, None),
                self.grow(high, &own[1], depth - 1, None),
            ]
        };
        // Only a middle cut, which was not searched for, has no gain.
        let profit = cut.gain - self.split_cost / if cut.gain > 0.0 { 1.0 } else { 2.0 }
            + sides[0].profit
            + sides[1].profit;
        if profit <= 0.0 {
            return Branch::leaf(members, sum);
        }
        Branch {
            members,
            sum,
            split: Some(Box::new(Split { cut, lane, sides })),
            profit,
        }
    }
}
