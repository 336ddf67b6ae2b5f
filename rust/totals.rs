//! Loss differences summed over draws, so that memory does not grow with their number.

use multiversion::multiversion;

use crate::linear::move_scores;
use crate::losses::{Baseline, difference};
use crate::parallel::Executor;
use crate::random::Stream;

/// Per row: the first draw's difference, then the sums of its powers 1 to 3 over the draws.
pub const MOMENTS: usize = 4;

/// Running sums over draws; each slice has one part for each feature.
pub struct Totals<'a> {
    pub shifts: &'a mut [f64],
    pub differences: &'a mut [f64],
    pub moments: &'a mut [f64],
}

/// What every draw is scored against. `tolerance` is the change of prediction that counts as none.
pub struct Scorer<'a> {
    pub baseline: Baseline<'a>,
    pub tolerance: &'a [f64],
    /// The weight of each row in the moments.
    pub weights: &'a [f64],
}

impl Scorer<'_> {
    /// Add `predictions` (features by draws by rows by outputs), from draw `first` on, to `totals`.
    /// Draw 0 starts them afresh.
    pub fn accumulate_losses(
        &self,
        executor: &Executor,
        predictions: &[f64],
        first: u64,
        totals: Totals,
    ) {
        let features = totals.differences.len() / self.baseline.losses.len();
        let jobs = predictions
            .chunks(predictions.len() / features)
            .zip(self.by_feature(totals));
        executor.each(jobs, |(draws, mut totals)| {
            self.add(executor, draws, first, &mut totals)
        });
    }

    /// The totals of `count` draws of permuted `residuals` for a prediction that moves by slope ×
    /// change. Fused, a feature's draws never leave the cache.
    pub fn accumulate_linear(
        &self,
        executor: &Executor,
        (residuals, keys, slopes): (&[f64], &[u64], &[f64]),
        count: u64,
        totals: Totals,
    ) {
        let (old, rows) = (self.baseline.predicted, self.baseline.losses.len());
        let jobs = residuals
            .chunks(rows)
            .zip(keys)
            .zip(slopes)
            .zip(self.by_feature(totals));
        executor.each(jobs, |(((residuals, &key), &slope), mut totals)| {
            let (mut drawn, mut predicted) = (vec![0.0; rows], vec![0.0; rows]);
            for draw in (0..count).take_while(|_| !executor.stopped()) {
                Stream::new(key, draw).shuffle(residuals, &mut drawn);
                move_scores(old, slope, &drawn, residuals, &mut predicted);
                self.add(executor, &predicted, draw, &mut totals);
            }
        });
    }

    fn by_feature<'t>(&self, totals: Totals<'t>) -> impl Iterator<Item = Totals<'t>> {
        let shifts = totals.shifts.chunks_mut(self.tolerance.len());
        let differences = totals.differences.chunks_mut(self.baseline.losses.len());
        let moments = totals.moments.chunks_mut(MOMENTS * self.weights.len());
        shifts
            .zip(differences)
            .zip(moments)
            .map(|((shifts, differences), moments)| Totals {
                shifts,
                differences,
                moments,
            })
    }

    fn add(&self, executor: &Executor, draws: &[f64], first: u64, totals: &mut Totals) {
        let Self {
            baseline,
            tolerance,
            weights,
        } = self;
        if first == 0 {
            totals.shifts.fill(0.0);
            totals.differences.fill(0.0);
            totals.moments.fill(0.0);
        }
        let (size, rows) = (tolerance.len(), weights.len());
        let is_plain = baseline.is_plain();
        let mut scratch = (if is_plain { [0; 2] } else { [size, rows] }).map(|n| vec![0.0; n]);
        for (draw, predicted) in (0..)
            .zip(draws.chunks(size))
            .take_while(|_| !executor.stopped())
        {
            if is_plain {
                let [sums, squares, cubes] = powers(totals.moments);
                let inputs = [
                    baseline.target,
                    baseline.predicted,
                    &baseline.losses,
                    tolerance,
                    weights,
                    predicted,
                ];
                add_squared_errors(
                    inputs,
                    totals.shifts,
                    totals.differences,
                    sums,
                    squares,
                    cubes,
                );
            } else {
                add_draw(self, predicted, totals, &mut scratch);
            }
            if first == 0 && draw == 0 {
                totals.moments.copy_within(rows..2 * rows, 0);
            }
        }
    }
}

/// The sums of the three powers.
fn powers(moments: &mut [f64]) -> [&mut [f64]; 3] {
    let mut parts = moments.chunks_mut(moments.len() / MOMENTS).skip(1);
    std::array::from_fn(|_| parts.next().unwrap_or_default())
}

#[multiversion(targets("x86_64+avx2"))]
fn add_draw(scorer: &Scorer, predicted: &[f64], totals: &mut Totals, scratch: &mut [Vec<f64>; 2]) {
    let [cleaned, changes] = scratch;
    let inputs = predicted
        .iter()
        .zip(scorer.baseline.predicted)
        .zip(scorer.tolerance);
    let outputs = cleaned.iter_mut().zip(totals.shifts.iter_mut());
    for ((clean, shift), ((&new, &old), &noise)) in outputs.zip(inputs) {
        *clean = if (new - old).abs() <= noise { old } else { new };
        *shift += *clean - old;
    }
    scorer.baseline.differences(cleaned, changes);
    let [sums, squares, cubes] = powers(totals.moments);
    for (total, change) in totals.differences.iter_mut().zip(changes.iter()) {
        *total += change;
    }
    let moments = sums.iter_mut().zip(squares.iter_mut().zip(cubes));
    for ((sum, (square, cube)), (change, weight)) in moments.zip(changes.iter().zip(scorer.weights))
    {
        let d = change * weight;
        *sum += d;
        *square += d * d;
        *cube += d * d * d;
    }
}

/// `add_draw` in the commonest case, one output under squared error, as one vectorised pass. The
/// arguments are separate slices so that the compiler knows that they do not overlap.
#[multiversion(targets("x86_64+avx2"))]
fn add_squared_errors(
    [target, old, base, noise, weights, new]: [&[f64]; 6],
    shifts: &mut [f64],
    differences: &mut [f64],
    sums: &mut [f64],
    squares: &mut [f64],
    cubes: &mut [f64],
) {
    let n = new.len();
    let (target, old, base, noise, weights) = (
        &target[..n],
        &old[..n],
        &base[..n],
        &noise[..n],
        &weights[..n],
    );
    let (shifts, differences) = (&mut shifts[..n], &mut differences[..n]);
    let (sums, squares, cubes) = (&mut sums[..n], &mut squares[..n], &mut cubes[..n]);
    for i in 0..n {
        let clean = if (new[i] - old[i]).abs() <= noise[i] {
            old[i]
        } else {
            new[i]
        };
        let change = difference((clean - target[i]) * (clean - target[i]), base[i]);
        let d = change * weights[i];
        shifts[i] += clean - old[i];
        differences[i] += change;
        sums[i] += d;
        squares[i] += d * d;
        cubes[i] += d * d * d;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::losses::{Formula, Loss, averaged_losses};

    #[test]
    fn predictions_are_averaged_before_the_loss() {
        let executor = Executor::default();
        let baseline = Baseline::new(Loss::Plain(Formula::Squared), &[0.0], &[1.0], 1);
        let (mut shifts, mut differences, mut moments) = ([0.0], [0.0], [0.0; 4]);
        let totals = Totals {
            shifts: &mut shifts,
            differences: &mut differences,
            moments: &mut moments,
        };
        let scorer = Scorer {
            baseline,
            tolerance: &[0.0],
            weights: &[1.0],
        };
        scorer.accumulate_losses(&executor, &[2.0, 4.0], 0, totals);
        assert_eq!(moments, [3.0, 18.0, 234.0, 3402.0]);
        let mut averaged = [0.0];
        averaged_losses(&executor, &scorer.baseline, &shifts, 2, &mut averaged);
        assert_eq!(averaged, [8.0]);
    }
}
