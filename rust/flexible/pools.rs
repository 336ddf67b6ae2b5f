//! Pools of similar test rows, among which values and residuals are exchanged.

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use crate::numbering::Numbered;
use crate::parallel::Executor;
use crate::sorting::partition;
use crate::sums::{add_multiples, inner};
use crate::thresholds::{MIN_NEIGHBOUR_SHARE, MIN_NEIGHBOURS};

/// Axes are compared on a grid of this many steps to 1, and no further out than `FAR`.
const GRID: f64 = 1024.0;
const FAR: f64 = 32.0;
/// Rounds of matching probabilities to counts, which start close.
const MATCHING_ROUNDS: usize = 12;

/// A range of `Pools::members`.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Pool {
    pub start: u32,
    pub size: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Pools {
    /// Every row once, pool after pool.
    pub members: Vec<u32>,
    /// Where each row stands in `members`.
    pub places: Vec<u32>,
    pub by_class: Vec<ClassPools>,
    /// Classes by rows: the probability of drawing this class or an earlier one.
    pub cumulative: Vec<Vec<f32>>,
}

impl Pools {
    /// Rows exchange only within their stratum. `chances` is classes by rows. A pool that is
    /// cut off holds at `least` this many rows.
    pub fn new(
        executor: &Executor,
        classes: &[usize],
        mut chances: Vec<Vec<f64>>,
        strata: &[i64],
        axes: &[Vec<f64>],
        least: usize,
    ) -> Self {
        let on_grid = |value: &f64| (value.clamp(-FAR, FAR) * GRID) as i32;
        let axes: Vec<Vec<i32>> = axes
            .iter()
            .map(|axis| axis.iter().map(on_grid).collect())
            .collect();
        let order = Numbered::new(strata.iter().map(|&label| label as u64)).sorted_rows();
        // For each class: the strata that hold it, each with its rows of that class.
        let mut holders = vec![Vec::new(); chances.len()];
        for stratum in order.by_word().take_while(|_| !executor.stopped()) {
            let mut by_class = vec![Vec::new(); chances.len()];
            stratum
                .iter()
                .for_each(|&row| by_class[classes[row as usize]].push(row));
            match_to_counts(&mut chances, stratum, &by_class);
            for (holders, members) in holders.iter_mut().zip(by_class) {
                holders.extend((!members.is_empty()).then_some((stratum, members)));
            }
        }
        let found = executor.map_parts(classes.len(), holders.into_iter(), |holders| {
            let (mut own, mut ordered) = (ClassPools::new(classes.len()), Vec::new());
            for (stratum, mut members) in holders.into_iter().take_while(|_| !executor.stopped()) {
                own.divide(&mut members, &mut stratum.to_vec(), &axes, least);
                ordered.extend(members);
            }
            (own, ordered)
        });
        let (mut members, mut by_class) = (Vec::new(), Vec::new());
        for (mut own, ordered) in found {
            own.pools
                .iter_mut()
                .for_each(|pool| pool.start += members.len() as u32);
            members.extend(ordered);
            by_class.push(own);
        }
        let mut places = vec![0; classes.len()];
        (0..)
            .zip(&members)
            .for_each(|(place, &row)| places[row as usize] = place);
        let mut totals = vec![0.0; classes.len()];
        let up_to = |chances: Vec<f64>| {
            (totals.iter_mut().zip(chances)).for_each(|(total, chance)| *total += chance);
            totals.iter().map(|&total| total as f32).collect()
        };
        Self {
            members,
            places,
            by_class,
            cumulative: chances.into_iter().map(up_to).collect(),
        }
    }

    /// The probability that `row` draws a class before `class`.
    pub fn before(&self, class: usize, row: usize) -> f32 {
        class
            .checked_sub(1)
            .map_or(0.0, |earlier| self.cumulative[earlier][row])
    }
}

/// The part of `Pools` that belongs to one class.
#[derive(Serialize, Deserialize)]
pub struct ClassPools {
    /// The first is empty.
    pools: Vec<Pool>,
    /// For each row, the one of them in which it finds its donors.
    serving: Vec<u32>,
}

impl ClassPools {
    fn new(rows: usize) -> Self {
        Self {
            pools: vec![Pool::default()],
            serving: vec![0; rows],
        }
    }

    #[inline(always)]
    pub fn of(&self, row: usize) -> Pool {
        self.pools[self.serving[row] as usize]
    }

    /// Cut `members` at medians, as a k-d tree does, and send the `served` down the same cuts.
    fn divide(&mut self, members: &mut [u32], served: &mut [u32], axes: &[Vec<i32>], least: usize) {
        if let Some((axis, bound)) = widest_cut(members, axes, least) {
            let mut spare = vec![0; served.len().max(members.len())];
            let [members, served] = [members, served].map(|rows| {
                let cut = partition(rows, &mut spare, |row| axis[row as usize] >= bound);
                rows.split_at_mut(cut)
            });
            self.divide(members.0, served.0, axes, least);
            return self.divide(members.1, served.1, axes, least);
        }
        let last = self.pools[self.pools.len() - 1];
        served
            .iter()
            .for_each(|&row| self.serving[row as usize] = self.pools.len() as u32);
        self.pools.push(Pool {
            start: last.start + last.size,
            size: members.len() as u32,
        });
    }
}

/// Cut the strata into finer ones, of rows that are close along `axes`. Each then draws every class
/// as often as it holds it, whatever the error of the fitted probabilities along those axes.
pub fn neighbourhoods(executor: &Executor, strata: &[i64], axes: &[Vec<f64>]) -> Vec<i64> {
    let rows = strata.len();
    let least = MIN_NEIGHBOURS.max(rows / MIN_NEIGHBOUR_SHARE);
    let pools = Pools::new(
        executor,
        &vec![0; rows],
        vec![vec![1.0; rows]],
        strata,
        axes,
        least,
    );
    pools.by_class[0]
        .serving
        .iter()
        .copied()
        .map(i64::from)
        .collect()
}

/// Find the axis of most variance that can be cut near its median, with ties kept together.
fn widest_cut<'a>(members: &[u32], axes: &'a [Vec<i32>], least: usize) -> Option<(&'a [i32], i32)> {
    let count = members.len();
    if count < 2 * least {
        return None;
    }
    let narrowness = |axis: &&Vec<i32>| {
        let values = members.iter().map(|&row| i64::from(axis[row as usize]));
        let (sum, squares) = values.fold((0, 0), |(sum, squares), v| (sum + v, squares + v * v));
        i128::from(sum) * i128::from(sum) - count as i128 * i128::from(squares)
    };
    let mut ranked: Vec<&Vec<i32>> = axes.iter().collect();
    ranked.sort_by_cached_key(narrowness);
    ranked.into_iter().find_map(|axis| {
        let mut values: Vec<i32> = members.iter().map(|&row| axis[row as usize]).collect();
        let median = *values.select_nth_unstable(count / 2).1;
        let smaller_side = |bound: i32| {
            let low = values.iter().filter(|&&value| value < bound).count();
            low.min(count - low)
        };
        let bound = median + i32::from(smaller_side(median + 1) > smaller_side(median));
        (smaller_side(bound) >= least).then_some((&axis[..], bound))
    })
}

/// Rescale each class so that the `rows` draw it as often as they hold it (Sinkhorn's iteration).
/// A permutation does the same for a number. A class that none of them holds is never drawn.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn match_to_counts(chances: &mut [Vec<f64>], rows: &[u32], by_class: &[Vec<u32>]) {
    let mut held = Vec::new();
    for (class, (chances, members)) in chances.iter_mut().zip(by_class).enumerate() {
        if !members.is_empty() {
            let own: Vec<f64> = rows
                .iter()
                .map(|&row| chances[row as usize] + 1e-9)
                .collect();
            held.push((class, members.len() as f64, own));
        }
        rows.iter().for_each(|&row| chances[row as usize] = 0.0);
    }
    let (mut by_row, mut factors) = (vec![1.0; rows.len()], vec![1.0; held.len()]);
    for _ in 0..if held.len() > 1 { MATCHING_ROUNDS } else { 1 } {
        for ((_, count, own), factor) in held.iter().zip(&mut factors) {
            *factor = count / inner(own, &by_row);
        }
        let terms = factors
            .iter()
            .zip(&held)
            .map(|(&factor, own)| (factor, &own.2[..]));
        by_row.fill(0.0);
        add_multiples(&mut by_row, &Vec::from_iter(terms));
        by_row.iter_mut().for_each(|total| *total = 1.0 / *total);
    }
    for ((class, _, own), factor) in held.iter().zip(factors) {
        for ((&row, chance), scale) in rows.iter().zip(own).zip(&by_row) {
            chances[*class][row as usize] = chance * factor * scale;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stratum_draws_its_own_classes_as_often_as_it_holds_them() {
        let pools = Pools::new(
            &Executor::default(),
            &[0, 1, 1, 1, 0],
            vec![vec![0.5; 5]; 2],
            &[0, 0, 0, 0, 7],
            &[],
            1,
        );
        for (found, expected) in pools.cumulative[0]
            .iter()
            .zip([0.25, 0.25, 0.25, 0.25, 1.0])
        {
            assert!((found - expected).abs() < 1e-6);
        }
        let donors = |pool: Pool| &pools.members[pool.start as usize..][..pool.size as usize];
        assert_eq!(donors(pools.by_class[1].of(0)), [1, 2, 3]);
        assert_eq!(donors(pools.by_class[0].of(4)), [4]);
    }
}
