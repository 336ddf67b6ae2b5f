//! Donors for a label that follows a category of many levels, as a billing state follows the
//! shipping state.
//!
//! Classes are too coarse for that, since each holds many labels. So a row may take its label from
//! a *sibling*: another test row with the same level. That amounts to drawing from the level's own
//! table of counts, shrunk towards the fitted distribution.

use serde::{Deserialize, Serialize};

use super::donors::Donors;
use super::inputs::Input;
use super::pools::Pool;
use crate::numbering::Numbered;
use crate::random::{Stream, mix};
use crate::thresholds::LEVEL_EFFECT_ERRORS;

/// Rows with 1, 2 to 3, 4 to 7, and more siblings each get their own share of such draws.
const SIZES: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Siblings {
    /// Every row once, with siblings next to one another.
    members: Vec<u32>,
    /// For each row: its own place in `members`, and the range of its siblings and itself.
    families: Vec<(u32, Pool)>,
    /// The chance that a draw comes from a sibling, by the number of siblings.
    shares: [f64; SIZES],
}

impl Siblings {
    /// Find the input whose levels best improve on the draws of `donors`, if any clearly does.
    pub fn best(
        inputs: &[&Input],
        strata: &[i64],
        patterns: &[u32],
        donors: &Donors,
    ) -> Option<Self> {
        let mut keys = inputs
            .iter()
            .filter(|input| !input.levels.is_empty())
            .peekable();
        keys.peek()?;
        let fitted = [u64::MAX - 1, u64::MAX].map(|draw| donors.pick(draw));
        let tried = keys.filter_map(|input| {
            let mut siblings = Self::of(input, strata);
            let gain = siblings.fit(patterns, &fitted, donors.key)?;
            Some((siblings, gain))
        });
        let best = tried.reduce(|best, next| if next.1 > best.1 { next } else { best });
        best.map(|(siblings, _)| siblings)
    }

    fn of(input: &Input, strata: &[i64]) -> Self {
        let family = |row: u32| (strata[row as usize], input.levels[row as usize]);
        let words =
            (strata.iter().zip(&input.levels)).map(|(&a, &b)| (a as u64) << 32 | u64::from(b));
        let members = Numbered::new(words).sorted_rows().rows;
        let (mut families, mut start) = (vec![(0, Pool::default()); strata.len()], 0);
        // Levels that training lacks share one code, but are not one level.
        let is_known = |row: u32| (family(row).1 as usize) < input.level_count;
        for run in members.chunk_by(|&a, &b| family(a) == family(b) && is_known(a)) {
            let size = run.len() as u32;
            for (place, &row) in (start..).zip(run) {
                families[row as usize] = (place, Pool { start, size });
            }
            start += size;
        }
        Self {
            members,
            families,
            shares: [0.0; SIZES],
        }
    }

    /// Set the shares that minimise the Brier score, and return the gain if it is significant.
    ///
    /// That score is quadratic in a share. Its coefficients are chances that two labels agree,
    /// which are counted on two draws from siblings and two `fitted` ones.
    fn fit(&mut self, patterns: &[u32], fitted: &[Vec<usize>; 2], key: u64) -> Option<f64> {
        let mut stream = Stream::new(mix(key), u64::MAX);
        let (mut slopes, mut curvatures, mut squares) = ([0; SIZES], [0; SIZES], 0);
        let agree = |a: usize, b: usize| i64::from(patterns[a] == patterns[b]);
        for (row, (&plain, &other)) in fitted[0].iter().zip(&fitted[1]).enumerate() {
            let Some(size) = self.size_of(row) else {
                continue;
            };
            let [first, second] = [(); 2].map(|()| self.sibling(row, &mut stream));
            let base = agree(plain, other) - agree(other, first);
            let slope = agree(row, first) - agree(row, plain) + base;
            slopes[size] += slope;
            curvatures[size] += agree(first, second) - agree(plain, second) + base;
            squares += slope * slope;
        }
        // Siblings come in pairs, which doubles the variance.
        let error = (2.0 * squares as f64).sqrt();
        if slopes.iter().sum::<i64>() as f64 <= LEVEL_EFFECT_ERRORS * error {
            return None;
        }
        let mut gain = 0.0;
        for ((share, slope), curvature) in self.shares.iter_mut().zip(slopes).zip(curvatures) {
            *share = (slope as f64 / curvature.max(1) as f64).clamp(0.0, 1.0);
            gain += *share * slope as f64;
        }
        Some(gain)
    }

    /// Give the index of a row's share, or None if it has no sibling.
    fn size_of(&self, row: usize) -> Option<usize> {
        let siblings = self.families[row].1.size - 1;
        Some((siblings.checked_ilog2()? as usize).min(SIZES - 1))
    }

    fn sibling(&self, row: usize, stream: &mut Stream) -> usize {
        let (own, Pool { start, size }) = self.families[row];
        let place = start + (stream.uniform() * f64::from(size - 1)) as u32;
        self.members[(place + u32::from(place >= own)) as usize] as usize
    }

    /// Replace some of the `donors`, one for each row, by siblings.
    pub fn mix_into(&self, donors: &mut [usize], stream: &mut Stream) {
        for (row, donor) in donors.iter_mut().enumerate() {
            let share = self.size_of(row).map_or(0.0, |size| self.shares[size]);
            if stream.uniform() < share {
                *donor = self.sibling(row, stream);
            }
        }
    }
}
