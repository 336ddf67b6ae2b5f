//! Draws of one feature: a class, then a donor of that class, who lends labels and residuals.

use multiversion::multiversion;
use serde::{Deserialize, Serialize};

use super::pools::{Pool, Pools};
use super::scale::Scale;
use super::siblings::Siblings;
use crate::parallel::Executor;
use crate::random::Stream;

/// Turns a donor into a number: the row's own location and spread, with the donor's residual.
#[derive(Serialize, Deserialize)]
pub struct Shift {
    pub scale: Scale,
    pub location: Vec<f64>,
    pub spread: Vec<f64>,
    /// NaN for a row whose value is lent as it is: a missing value or an atom.
    pub residuals: Vec<f64>,
    /// The least and the largest free value of the test rows.
    pub bounds: (f64, f64),
}

impl Shift {
    /// Give each row's number, if it has this one of the `residuals`.
    pub fn values(&self, residuals: &[f64]) -> Vec<f64> {
        let rows = self.location.iter().zip(&self.spread).zip(residuals);
        let scores = rows.map(|((location, spread), residual)| location + spread * residual);
        let values = self.scale.values(&Vec::from_iter(scores)).into_iter();
        values
            .map(|value| value.max(self.bounds.0).min(self.bounds.1))
            .collect()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Donors {
    pub(super) key: u64,
    pub(super) pools: Pools,
    /// Whether a row is its own donor only if its pool holds no other.
    pub(super) skips_own: bool,
    pub(super) siblings: Option<Siblings>,
    /// Each column's values, with its shift unless it is copied.
    pub(super) columns: Vec<(Vec<f64>, Option<Shift>)>,
}

impl Donors {
    pub fn shape(&self) -> [usize; 2] {
        [self.columns.len(), self.pools.members.len()]
    }

    /// Pick a donor for each row.
    pub(super) fn pick(&self, draw: u64) -> Vec<usize> {
        let Pools {
            members,
            places,
            by_class,
            cumulative,
        } = &self.pools;
        let mut stream = Stream::new(self.key, draw);
        let (totals, earlier) = (
            &cumulative[cumulative.len() - 1],
            &cumulative[..cumulative.len() - 1],
        );
        let levels: Vec<f32> = totals
            .iter()
            .map(|&total| rounded_down(stream.uniform() * f64::from(total)))
            .collect();
        let classes = classes_at(earlier, &levels);
        // In a pass of their own, many of these reads wait for memory at once.
        let pools = Vec::from_iter(
            (0..)
                .zip(classes)
                .map(|(row, class)| by_class[usize::from(class)].of(row)),
        );
        let donor = |(row, Pool { start, size }): (usize, Pool)| {
            let own = places[row].wrapping_sub(start);
            let skips = self.skips_own & (own < size) & (size > 1);
            let place = (stream.uniform() * f64::from(size - u32::from(skips))) as i64 as u32;
            members[(start + place + u32::from(skips & (place >= own))) as usize] as usize
        };
        let mut donors: Vec<usize> = pools.into_iter().enumerate().map(donor).collect();
        if let Some(siblings) = &self.siblings {
            siblings.mix_into(&mut donors, &mut stream);
        }
        donors
    }

    fn fill(&self, draw: u64, outputs: Vec<&mut [f64]>) {
        let donors = self.pick(draw);
        for ((values, shift), out) in self.columns.iter().zip(outputs) {
            (out.iter_mut().zip(&donors)).for_each(|(out, &donor)| *out = values[donor]);
            let Some(shift) = shift else { continue };
            let residuals = Vec::from_iter(donors.iter().map(|&donor| shift.residuals[donor]));
            let shifted = shift.values(&residuals);
            for (row, out) in out.iter_mut().enumerate() {
                let is_lent = (donors[row] == row) | residuals[row].is_nan();
                *out = std::hint::select_unpredictable(is_lent, *out, shifted[row]);
            }
        }
    }
}

/// Cut off the digits that single precision lacks. Rounding up could reach a class with no chance.
fn rounded_down(level: f64) -> f32 {
    f64::from_bits(level.to_bits() & u64::MAX << 29) as f32
}

/// Count for each row how many of its `cumulative` chances its level has reached.
#[multiversion(targets("x86_64+avx512f", "x86_64+avx2"))]
fn classes_at(cumulative: &[Vec<f32>], levels: &[f32]) -> Vec<u16> {
    let mut classes = vec![0; levels.len()];
    for sums in cumulative {
        for ((class, sum), level) in classes.iter_mut().zip(sums).zip(levels) {
            *class += u16::from(sum <= level);
        }
    }
    classes
}

/// Make `count` draws from number `first` on, as the features' columns by draws by rows.
pub fn draw(executor: &Executor, features: &[Donors], first: u64, count: usize, out: &mut [f64]) {
    let mut runs = out.chunks_mut(features[0].shape()[1]);
    let mut jobs = Vec::new();
    for donors in features {
        let mut by_draw: Vec<Vec<&mut [f64]>> = (0..count).map(|_| Vec::new()).collect();
        for (index, run) in runs.by_ref().take(donors.columns.len() * count).enumerate() {
            by_draw[index % count].push(run);
        }
        jobs.extend(
            (0..)
                .zip(by_draw)
                .map(|(draw, outputs)| (donors, first.wrapping_add(draw), outputs)),
        );
    }
    executor.each(jobs.into_iter(), |(donors, draw, outputs)| {
        donors.fill(draw, outputs)
    });
}
